//! Writing what the programs check before they look a packet up.

use anyhow::Result;
use weir_common::classifier::mark;
use weir_common::reason::Reason;
use weir_common::screen::{Screen, port_flag};
use weir_routing::config::{Action, Config};
use weir_routing::net::Selection;

use super::classifier::{self, bits};
use super::gate::Gate;
use super::tables::Mapped;
use super::{Datapath, map_data};

/// The flags of a port that forwards nothing.
pub const CLOSED: u16 = port_flag::NO_IPV4 | port_flag::NO_IPV6;

/// One program's screen. It can be written from any thread.
pub struct ScreenTable {
    screen: Mapped<Screen>,
    gate: Gate,
}

impl Datapath {
    /// Opens the screen for writing.
    pub fn screen(&self) -> Result<ScreenTable> {
        Ok(ScreenTable {
            screen: Mapped::new(map_data(&self.ebpf, "SCREEN")?)?,
            gate: Gate::new(map_data(&self.ebpf, ".data.screen")?)?,
        })
    }
}

impl ScreenTable {
    /// Writes the operator's rules, and leaves every packet to the kernel until [`Self::write`].
    pub(super) fn start(&mut self, config: &Config) {
        let unreadable = mark::FRAGMENT | mark::OPAQUE;
        let entry = |packets: Selection, action| {
            let (barred, waived) = match action {
                // The kernel needs all of a datagram's fragments, and only the first has ports.
                Some(Action::Kernel) => (0, unreadable),
                Some(Action::Drop) => (0, mark::OPAQUE),
                None => (if packets.has_ports() { unreadable } else { 0 }, 0),
            };
            (Selection { barred: barred | mark::LOCAL, waived, ..packets }, action)
        };
        let rules = config
            .forwarding
            .rules
            .iter()
            .flat_map(|rule| rule.selections().map(|it| entry(it, rule.action)));
        let (screen, rules) = (&self.screen[0], rules.collect::<Vec<_>>());
        if config.has_actions() {
            classifier::write(&screen.rules, &rules.iter().map(|it| &it.0).collect::<Vec<_>>());
            screen.dropping.set(bits(&rules, |it| it.1 == Some(Action::Drop)));
            screen.punting.set(bits(&rules, |it| it.1 == Some(Action::Kernel)));
        }
        self.write(&vec![CLOSED; config.ports().len()], &[]);
    }

    /// Replaces the ports' flags and the host's exceptions.
    pub fn write(&mut self, ports: &[u16], exceptions: &[(Selection, Reason)]) {
        let screen = &self.screen[0];
        let edition = screen.edition.get().wrapping_add(1);
        let bank = &screen.exceptions[edition as usize % 2];
        if !exceptions.is_empty() {
            classifier::write(&bank.sets, &exceptions.iter().map(|it| &it.0).collect::<Vec<_>>());
        }
        bank.all.set(bits(exceptions, |_| true));
        bank.ipsec.set(bits(exceptions, |it| it.1 == Reason::Ipsec));
        screen.ports.iter().zip(ports).for_each(|(entry, &flags)| entry.set(flags));
        screen.edition.set(edition);

        let of_port =
            |&flags: &u16| flags & CLOSED | if flags & !CLOSED != 0 { mark::IPV4 } else { 0 };
        let actions = screen.dropping.get() | screen.punting.get();
        let has_action = |&family: &u16| {
            actions != 0 && screen.rules.marks.0[usize::from(family)].get() & actions != 0
        };
        let needs = ports
            .iter()
            .map(of_port)
            .chain([mark::IPV4, mark::IPV6].into_iter().filter(has_action));
        let families =
            needs.chain(exceptions.iter().map(|it| it.0.families())).fold(0, |all, one| all | one);
        screen.families.set(families.into());
        self.gate.set(families != 0);
    }
}
