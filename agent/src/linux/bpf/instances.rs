//! Loading the XDP program that one device needs.
//!
//! A driver may take the VLAN tag out of a frame before XDP runs, and over veth the sender decides
//! that. Only a program that is bound to the device can ask for the tag, through a kernel function.
//! aya can neither bind a program nor link such a call, so this links the code against the maps
//! that aya made.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use aya::programs::Xdp;
use aya_obj::generated::bpf_insn;
use tokio::sync::Notify;
use weir_common::{STRIPPING_PLACEHOLDER, TIMESTAMP_PLACEHOLDER, VLAN_TAG_PLACEHOLDER};
use weir_routing::net::LinkIndex;

use super::object::{Object, XDP_PROGRAM};
use super::stripping::{CALL, KERNEL_FUNCTION, MOVE, OWN_FUNCTION, instruction, offload_reader};
use super::sys::{self, Code};
use crate::linux::kernel::Btf;
use crate::linux::ports::Role;

const PROGRAMS: [(Role, &str); 3] =
    [(Role::Untagged, "weir_bound"), (Role::Trunk, "weir_trunk"), (Role::Access, "weir_access")];
const FUNCTIONS: [&str; 2] = ["bpf_xdp_metadata_rx_vlan_tag", "bpf_xdp_metadata_rx_timestamp"];

/// What a program asks of a device's driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Binding {
    /// The program asks nothing, so that one instance serves many devices.
    None,
    /// The program asks only whether VLAN tags are stripped, so one instance serves many too.
    Offloads,
    /// The program asks for a frame's VLAN tag.
    Nic(LinkIndex),
    /// The program asks for the tag, and whether the kernel at the other end has sent the frame.
    Veth(LinkIndex),
}

impl Binding {
    /// Whether the program learns a tag that the driver has stripped.
    pub fn sees_tags(self) -> bool {
        self.device().is_some()
    }

    fn device(self) -> Option<LinkIndex> {
        match self {
            Self::None | Self::Offloads => None,
            Self::Nic(device) | Self::Veth(device) => Some(device),
        }
    }
}

/// An instance that another thread is loading, or has loaded.
struct Loading {
    subject: (Role, Binding),
    outcome: Arc<OnceLock<io::Result<OwnedFd>>>,
}

/// The linked code, and the instances that devices share.
#[derive(Default)]
pub struct Instances {
    code: BTreeMap<Role, Code>,
    functions: Option<[u32; 2]>,
    offload_reader: Option<Vec<bpf_insn>>,
    unbound: BTreeMap<(Role, Binding), OwnedFd>,
    loading: Option<Loading>,
    /// Is notified when a program has been loaded in the background.
    pub has_loaded: Arc<Notify>,
}

impl Instances {
    /// The XDP program for a device, which is loaded when it is first asked for.
    pub fn get(&mut self, object: &mut Object, role: Role, binding: Binding) -> Result<OwnedFd> {
        if (role, binding) == (Role::Untagged, Binding::None) {
            return Ok(object.program::<Xdp>(XDP_PROGRAM)?.fd()?.as_fd().try_clone_to_owned()?);
        }
        if let Some(shared) = self.unbound.get(&(role, binding)) {
            return Ok(shared.try_clone()?);
        }
        let loading = self.loading.take_if(|it| it.subject == (role, binding));
        let loaded = match loading.as_ref().and_then(|it| it.outcome.get()) {
            Some(Ok(program)) => program.try_clone(),
            Some(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
            None => sys::load_xdp(&self.code(object, role, binding)?, binding.device()),
        };
        let program = loaded.context("the kernel refused the XDP program")?;
        if binding.device().is_none() {
            self.unbound.insert((role, binding), program.try_clone()?);
        }
        Ok(program)
    }

    /// Whether [`Self::get`] is ready to answer. If not, another thread loads one program at a
    /// time, since the verifier can take a good part of a second over each device's.
    pub fn prepare(&mut self, object: &Object, role: Role, binding: Binding) -> bool {
        let (Some(device), subject) = (binding.device(), (role, binding)) else { return true };
        match &self.loading {
            Some(loading) if loading.outcome.get().is_none() => return false,
            Some(loading) if loading.subject == subject => return true,
            _ => {}
        }
        // The caller meets any failure again, and reports it.
        let Ok(code) = self.code(object, role, binding) else { return true };
        let (outcome, has_loaded) = (Arc::new(OnceLock::new()), self.has_loaded.clone());
        let loading = Loading { subject, outcome: outcome.clone() };
        let thread = crate::linux::process::spawn("verify", move || {
            outcome.get_or_init(|| sys::load_xdp(&code, Some(device)));
            has_loaded.notify_one();
        });
        self.loading = thread.is_ok().then_some(loading);
        thread.is_err()
    }

    /// Drops what has been loaded for a device that has left. Another may come with its index.
    pub fn forget(&mut self, device: LinkIndex) {
        self.loading.take_if(|it| it.subject.1.device() == Some(device));
    }

    fn code(&mut self, object: &Object, role: Role, binding: Binding) -> Result<Code> {
        if self.code.is_empty() {
            self.code = link(object)?;
        }
        let Self { code, functions, offload_reader: reader, .. } = self;
        let (mut code, license) = code[&role].clone();
        if binding.sees_tags() && functions.is_none() {
            let btf = Btf::read()?;
            *functions = Some([btf.function(FUNCTIONS[0])?, btf.function(FUNCTIONS[1])?]);
        }
        if binding == Binding::Offloads && reader.is_none() {
            *reader = Some(offload_reader(&Btf::read()?)?);
        }
        let ([tag, time], length) = (functions.unwrap_or_default(), code.len());
        let call = |kind, target| instruction(CALL, 0, kind, 0, target as i32);
        let to_end = |at: usize| (length - at - 1) as u32;
        for (at, it) in code.iter_mut().enumerate() {
            if u32::from(it.code) != CALL || it.src_reg() != 0 {
                continue;
            }
            *it = match (it.imm, binding) {
                (STRIPPING_PLACEHOLDER, Binding::Offloads) => call(OWN_FUNCTION, to_end(at)),
                (VLAN_TAG_PLACEHOLDER, _) if binding.sees_tags() => call(KERNEL_FUNCTION, tag),
                (TIMESTAMP_PLACEHOLDER, Binding::Veth(_)) => call(KERNEL_FUNCTION, time),
                // The answer of a driver that cannot tell, for which the verifier drops the branch.
                (VLAN_TAG_PLACEHOLDER | TIMESTAMP_PLACEHOLDER | STRIPPING_PLACEHOLDER, _) => {
                    instruction(MOVE, 0, 0, 0, -libc::EOPNOTSUPP)
                }
                _ => continue,
            };
        }
        code.extend(reader.iter().flatten().filter(|_| binding == Binding::Offloads));
        Ok((code, license))
    }
}

/// Links each role's program against the maps of a loaded object.
fn link(loaded: &Object) -> Result<BTreeMap<Role, Code>> {
    let mut object = aya_obj::Object::parse(loaded.bytes)?;
    let maps = std::mem::take(&mut object.maps);
    let descriptor = |name| loaded.map(name).map(|map| map.fd().as_fd().as_raw_fd());
    let with_descriptors = maps.iter().map(|(name, map)| Ok((&**name, descriptor(name)?, map)));
    let text = object.functions.keys().map(|(section, _)| *section).collect();
    object.relocate_maps(with_descriptors.collect::<Result<Vec<_>>>()?.into_iter(), &text)?;
    object.relocate_calls(&text)?;
    let code = PROGRAMS.into_iter().map(|(role, name)| {
        let program = object.programs.get(name).context("the object lacks an XDP program")?;
        let code = object.functions[&program.function_key()].instructions.clone();
        Ok((role, (code, program.license.clone())))
    });
    code.collect()
}
