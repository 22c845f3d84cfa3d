//! Keeping XDP on the devices that are to run it, by pinned links.

use std::collections::BTreeMap;
use std::os::fd::AsFd;

use anyhow::Result;
use aya_obj::generated::bpf_attach_type::BPF_XDP;
use tracing::warn;
use weir_routing::net::LinkIndex;

use super::datapath::{AttachContext, Datapath};
use super::instances::Binding;
use super::pins::Pins;
use super::sys;
use crate::linux::kernel::{Change, Host, Link, LinkKind, Offload, XdpFeatures};
use crate::linux::ports::{Attachment, Obstacle, Role, lower_links};

const IN_DRIVER: u32 = 1 << 2;

/// What a driver's answer may depend on. It is asked again only when this has changed.
type Circumstances = (u32, bool, Option<u32>, Option<LinkIndex>, Option<XdpFeatures>);

/// The devices that are to run XDP, each with the program that it needs.
pub type Roles = BTreeMap<LinkIndex, Role>;

enum State {
    /// An earlier program of Weir's runs there, perhaps in generic mode.
    Adopted {
        is_generic: bool,
    },
    Running {
        role: Role,
        sees_tags: bool,
    },
    Failed(Obstacle, Role, Circumstances),
}

/// When the verifier checks the program of a device that has none.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// Before the call returns.
    AtOnce,
    /// On another thread, while tc forwards. A later call attaches it.
    InBackground,
}

/// The devices that XDP runs on, or has been tried on.
#[derive(Default)]
pub struct Devices(BTreeMap<LinkIndex, State>);

impl Devices {
    /// Finds the earlier programs that still run.
    pub fn adopt(pins: &Pins) -> Result<Self> {
        let running = pins.links()?.into_iter().filter_map(|index| {
            // The kernel announces no change of program, so this has to ask.
            let link = Link::read(index).ok().filter(|link| pins.is_running(index, link))?;
            Some((index, State::Adopted { is_generic: link.xdp_generic }))
        });
        Ok(Self(running.collect()))
    }

    /// What has become of a device.
    pub fn attachment(&self, device: LinkIndex, host: &Host) -> Option<Attachment> {
        match self.0.get(&device)? {
            State::Adopted { is_generic: true } => None,
            // The tables are then ready for the program from its first frame on.
            State::Adopted { is_generic: false } => {
                Some(Attachment::Running(binding(device, host).sees_tags()))
            }
            State::Running { sees_tags, .. } => Some(Attachment::Running(*sees_tags)),
            State::Failed(obstacle, ..) => Some(Attachment::Failed(obstacle.clone())),
        }
    }

    /// Whether an earlier program runs on a port or on an interface below it. Until that is taken
    /// over, the kernel refuses a program to the devices further down.
    pub fn has_adopted_above(&self, port: Option<LinkIndex>, host: &Host) -> bool {
        let mut all = port.into_iter().flat_map(|port| lower_links(port, host)).chain(port);
        all.any(|link| matches!(self.0.get(&link), Some(State::Adopted { .. })))
    }

    /// The devices whose program sees a VLAN tag only if it is in the frame.
    pub fn blind(&self) -> impl Iterator<Item = LinkIndex> {
        let is_blind = |state: &State| matches!(state, State::Running { sees_tags: false, .. });
        self.0.iter().filter(move |(_, state)| is_blind(state)).map(|(&index, _)| index)
    }

    /// Attaches to those of these devices that run nothing of Weir's, and leaves the others.
    pub fn attach_fresh(&mut self, wanted: &Roles, context: &mut AttachContext<'_>) {
        for (&device, &role) in wanted {
            if !self.0.contains_key(&device) {
                self.attach(device, role, context);
            }
        }
    }

    /// Undoes [`Self::attach_fresh`].
    pub fn detach_fresh(&mut self, pins: &Pins) {
        let fresh = self.0.extract_if(.., |_, state| matches!(state, State::Running { .. }));
        fresh.for_each(|(device, _)| drop(pins.detach(device)));
    }

    /// Makes these the devices that run XDP. A program is replaced in one step.
    pub fn set(&mut self, wanted: &Roles, pace: Pace, context: &mut AttachContext<'_>) {
        let goes = |device: &LinkIndex, state: &mut State| {
            !wanted.contains_key(device) || matches!(state, State::Adopted { is_generic: true })
        };
        let gone: Vec<_> = self.0.extract_if(.., goes).map(|(device, _)| device).collect();
        gone.iter().for_each(|&device| drop(context.pins.detach(device)));
        // A program on a bond or a VLAN keeps the devices below from having one.
        self.0.retain(|_, state| gone.is_empty() || !matches!(state, State::Failed(..)));
        for (&device, &role) in wanted {
            let AttachContext { datapath, host, .. } = context;
            let is_settled = match self.0.get(&device) {
                Some(State::Running { role: present, .. }) => *present == role,
                Some(State::Failed(_, tried, then)) => {
                    *tried == role && *then == circumstances(device, host)
                }
                Some(State::Adopted { .. }) | None => false,
            };
            let can_wait = pace == Pace::InBackground
                && matches!(self.0.get(&device), None | Some(State::Failed(..)));
            let Datapath { instances, object, .. } = datapath;
            let mut is_ready = || instances.prepare(object, role, binding(device, host));
            if !is_settled && (!can_wait || is_ready()) {
                self.attach(device, role, context);
            }
        }
    }

    /// Lets go of a device that has left this network namespace. Another may come with its index.
    pub fn forget(&mut self, device: LinkIndex, pins: &Pins) {
        if self.0.remove(&device).is_some() {
            let _ = pins.detach(device);
        }
    }

    /// Detaches the pinned links that are none of these devices'.
    pub fn sweep(&self, pins: &Pins) -> Result<()> {
        let is_stray =
            |device: &LinkIndex| !matches!(self.0.get(device), Some(State::Running { .. }));
        Ok(pins.links()?.into_iter().filter(is_stray).try_for_each(|device| pins.detach(device))?)
    }

    fn attach(&mut self, device: LinkIndex, role: Role, context: &mut AttachContext<'_>) {
        let AttachContext { datapath, pins, host, .. } = context;
        let binding = binding(device, host);
        let is_ours =
            matches!(self.0.get(&device), Some(State::Adopted { .. } | State::Running { .. }));
        let mut put = |binding| {
            let program = datapath.instances.get(&mut datapath.object, role, binding)?;
            if is_ours {
                sys::update(&pins.link(device), program.as_fd())?;
            } else {
                pins.detach(device)?;
                let link = sys::attach(program.as_fd(), device, BPF_XDP, IN_DRIVER)?;
                sys::pin(link.as_fd(), &pins.link(device))?;
            }
            anyhow::Ok(binding.sees_tags())
        };
        // Without the kernel's type information a NIC can still keep its tags in the frame.
        let can_check =
            matches!(binding, Binding::Nic(_)) && host.links[&device].strips_tags > Offload::Absent;
        let outcome = put(binding)
            .or_else(|error| if can_check { put(Binding::Offloads) } else { Err(error) });
        let outcome = outcome.or_else(|error| match binding {
            Binding::Nic(_) | Binding::Offloads => put(Binding::None).inspect(|_| {
                let name = host.link_name(device);
                warn!(
                    interface = %name,
                    "{name}: XDP cannot check its frames for stripped VLAN tags ({error:#}); \
                     leave its RX VLAN offload off, or set xdp-mode = \"generic\""
                );
            }),
            _ => Err(error),
        });
        // A driver may say something else once it has a program.
        if let Some(features) = XdpFeatures::read(device) {
            host.apply(Change::Features(device, Some(features)));
        }
        let state = match outcome {
            Ok(sees_tags) => State::Running { role, sees_tags },
            Err(error) => {
                let _ = pins.detach(device);
                let Link { name, mtu, merges, .. } = host.links[&device].clone();
                let cause = format!("{error:#}");
                let obstacle = match Link::read(device).ok().and_then(|now| now.xdp_program) {
                    Some(_) => Obstacle::Taken(name),
                    None => Obstacle::Refused { device: name, cause, mtu, merges },
                };
                State::Failed(obstacle, role, circumstances(device, host))
            }
        };
        self.0.insert(device, state);
    }
}

/// Whether XDP has to check for each frame that a device does not strip VLAN tags.
pub fn checks_offloads(device: LinkIndex, host: &Host) -> bool {
    binding(device, host) == Binding::Offloads
}

fn binding(device: LinkIndex, host: &Host) -> Binding {
    match features(device, host) {
        _ if host.links[&device].kind == LinkKind::Veth => Binding::Veth(device),
        Some(features) if features.vlan_tag => Binding::Nic(device),
        _ if host.links[&device].strips_tags > Offload::Absent => Binding::Offloads,
        _ => Binding::None,
    }
}

fn circumstances(device: LinkIndex, host: &Host) -> Circumstances {
    let Link { mtu, merges, xdp_program, controller, .. } = host.links[&device];
    (mtu, merges, xdp_program, controller, features(device, host))
}

fn features(device: LinkIndex, host: &Host) -> Option<XdpFeatures> {
    host.features.as_ref()?.get(&device).copied()
}
