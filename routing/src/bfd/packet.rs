//! BFD control packets (RFC 5880 section 4.1).

use std::time::Duration;

use weir_bgp::keywords;

keywords! {
    /// A session's state, in the order of its numbers.
    pub enum State {
        /// Switched off, which is no failure.
        AdminDown = "admin-down",
        /// Hearing nothing.
        Down = "down",
        /// Hearing the peer, which does not hear this side yet.
        Init = "init",
        /// Working both ways.
        Up = "up",
    }
}

const VERSION: u8 = 1;
const LENGTH: usize = 24;

const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const AUTHENTICATED: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

/// A control packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    /// Why the sender last went down.
    pub diagnostic: u8,
    /// The sender's state.
    pub state: State,
    /// The Poll bit, which asks for an answer at once.
    pub poll: bool,
    /// The Final bit, which marks the answer to a poll.
    pub is_final: bool,
    /// The sender wants no periodic packets.
    pub demand: bool,
    /// How many of the sender's packets may be missed.
    pub multiplier: u8,
    /// The sender's discriminator.
    pub mine: u32,
    /// The receiver's, or zero.
    pub yours: u32,
    /// How often the sender would like to send.
    pub transmit: Duration,
    /// The shortest interval at which the sender can receive.
    pub receive: Duration,
}

impl Packet {
    /// `None` for a packet that section 6.8.6 discards. Weir has no authentication.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[first, flags, multiplier, length], words) =
            bytes.first_chunk::<LENGTH>()?.split_first_chunk()?;
        let word = |index: usize| u32::from_be_bytes(words.as_chunks().0[index]);
        let packet = Self {
            diagnostic: first & 0x1f,
            state: [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)],
            poll: flags & POLL != 0,
            is_final: flags & FINAL != 0,
            demand: flags & DEMAND != 0,
            multiplier,
            mine: word(0),
            yours: word(1),
            transmit: Duration::from_micros(word(2).into()),
            receive: Duration::from_micros(word(3).into()),
        };
        let is_valid = first >> 5 == VERSION
            && (LENGTH..=bytes.len()).contains(&length.into())
            && flags & (AUTHENTICATED | MULTIPOINT) == 0
            && multiplier != 0
            && packet.mine != 0
            && (packet.yours != 0 || packet.state <= State::Down);
        is_valid.then_some(packet)
    }

    /// The packet, which asks for no echoes.
    pub fn encode(&self) -> Vec<u8> {
        let flag = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        let flags = flag(self.poll, POLL) | flag(self.is_final, FINAL) | flag(self.demand, DEMAND);
        let (first, second) = (VERSION << 5 | self.diagnostic, (self.state as u8) << 6 | flags);
        let head = [first, second, self.multiplier, LENGTH as u8];
        let [transmit, receive] = [self.transmit, self.receive].map(|time| time.as_micros() as u32);
        let words = [self.mine, self.yours, transmit, receive, 0].map(u32::to_be_bytes);
        [&head, words.as_flattened()].concat()
    }
}
