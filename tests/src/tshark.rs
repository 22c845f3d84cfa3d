//! Having frames decoded by code that is not Weir's.

use crate::Host;
use crate::bgp::words;

/// What tshark prints for some frames.
pub fn tshark<'a>(
    host: &Host,
    frames: impl IntoIterator<Item = &'a Vec<u8>>,
    arguments: &str,
) -> String {
    // The pcap header: magic, version 2.4, no time zone, the longest frame, Ethernet.
    let mut capture = words(&[0xa1b2_c3d4, 0x0002_0004, 0, 0, 0xffff, 1]);
    for frame in frames {
        capture.extend(words(&[0, 0, frame.len() as u32, frame.len() as u32]));
        capture.extend(frame);
    }
    host.enter(|| std::fs::write("/run/frames.pcap", capture)).expect("writing a capture");
    host.run(&format!("tshark -n -r /run/frames.pcap {arguments} 2>/dev/null"))
}
