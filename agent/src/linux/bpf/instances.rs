//! Loading the XDP program that one device needs.
//!
//! A driver may take the VLAN tag out of a frame before XDP runs, and over veth the sender decides
//! that. Only a program that is bound to the device can ask for the tag, through a kernel function.
//! aya can neither bind a program nor link such a call, so this links the code against the maps
//! that aya made.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use aya_obj::Object;
use aya_obj::generated::bpf_insn;
use tokio::sync::Notify;
use weir_common::{STRIPPING_PLACEHOLDER, TIMESTAMP_PLACEHOLDER, VLAN_TAG_PLACEHOLDER};
use weir_routing::net::LinkIndex;

use super::stripping::{CALL, KERNEL_FUNCTION, MOVE, OWN_FUNCTION, instruction, offload_reader};
use super::{Datapath, sys};
use crate::linux::kernel::Btf;
use crate::linux::ports::Role;

const FUNCTIONS: [&str; 2] = ["bpf_xdp_metadata_rx_vlan_tag", "bpf_xdp_metadata_rx_timestamp"];

/// What a program asks of a device's driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Binding {
    /// Nothing, so that one instance serves many devices.
    None,
    /// Only whether it strips VLAN tags, which one instance can ask of many devices too.
    Offloads,
    /// A frame's VLAN tag.
    Nic(LinkIndex),
    /// That, and whether the kernel at the other end has sent the frame.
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

/// A program's instructions, and its licence.
type Code = (Vec<bpf_insn>, CString);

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
    has_loaded: Arc<Notify>,
}

impl Datapath {
    /// The XDP program for a device, which is loaded when it is first asked for.
    pub(super) fn instance(&mut self, role: Role, binding: Binding) -> Result<OwnedFd> {
        let device = binding.device();
        if (role, binding) == (Role::Untagged, Binding::None) {
            return Ok(self.program()?.fd()?.as_fd().try_clone_to_owned()?);
        }
        if let Some(shared) = self.instances.unbound.get(&(role, binding)) {
            return Ok(shared.try_clone()?);
        }
        let loading = self.instances.loading.take_if(|it| it.subject == (role, binding));
        let loaded = match loading.as_ref().and_then(|it| it.outcome.get()) {
            Some(Ok(program)) => program.try_clone(),
            Some(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
            None => {
                let (code, license) = self.code(role, binding)?;
                sys::load_xdp(&code, &license, device)
            }
        };
        let program = loaded.context("the kernel refused the XDP program")?;
        if device.is_none() {
            self.instances.unbound.insert((role, binding), program.try_clone()?);
        }
        Ok(program)
    }

    /// Whether [`Self::instance`] is ready to answer. If not, another thread loads one program at a
    /// time, since the verifier can take a good part of a second over each device's.
    pub(super) fn prepare(&mut self, role: Role, binding: Binding) -> bool {
        let (Some(device), subject) = (binding.device(), (role, binding)) else { return true };
        match &self.instances.loading {
            Some(loading) if loading.outcome.get().is_none() => return false,
            Some(loading) if loading.subject == subject => return true,
            _ => {}
        }
        // The caller meets any failure again, and reports it.
        let Ok((code, license)) = self.code(role, binding) else { return true };
        let (outcome, has_loaded) = (Arc::new(OnceLock::new()), self.instances.has_loaded.clone());
        let loading = Loading { subject, outcome: outcome.clone() };
        let thread = crate::linux::process::spawn("verify", move || {
            outcome.get_or_init(|| sys::load_xdp(&code, &license, Some(device)));
            has_loaded.notify_one();
        });
        self.instances.loading = thread.is_ok().then_some(loading);
        thread.is_err()
    }

    /// Ends when a program has been loaded in the background, for [`Ports::follow`](super::Ports::follow)
    /// to attach.
    pub async fn has_loaded(&self) {
        self.instances.has_loaded.notified().await;
    }

    /// Drops what has been loaded for a device that has left. Another may come with its index.
    pub(super) fn forget_instance(&mut self, device: LinkIndex) {
        self.instances.loading.take_if(|it| it.subject.1.device() == Some(device));
    }

    fn code(&mut self, role: Role, binding: Binding) -> Result<Code> {
        if self.instances.code.is_empty() {
            self.instances.code = self.link()?;
        }
        let Instances { code, functions, offload_reader: reader, .. } = &mut self.instances;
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
        let helper_calls = code.iter_mut().enumerate();
        for (at, it) in
            helper_calls.filter(|(_, it)| u32::from(it.code) == CALL && it.src_reg() == 0)
        {
            *it = match (it.imm, binding) {
                (STRIPPING_PLACEHOLDER, Binding::Offloads) => {
                    call(OWN_FUNCTION, (length - at - 1) as u32)
                }
                (VLAN_TAG_PLACEHOLDER, Binding::Nic(_) | Binding::Veth(_)) => {
                    call(KERNEL_FUNCTION, tag)
                }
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

    fn link(&self) -> Result<BTreeMap<Role, Code>> {
        let mut object = Object::parse(self.object)?;
        let maps = std::mem::take(&mut object.maps);
        let with_descriptors =
            maps.iter().map(|(name, map)| Ok((name.as_str(), self.descriptor(name)?, map)));
        let text = object.functions.keys().map(|(section, _)| *section).collect();
        object.relocate_maps(with_descriptors.collect::<Result<Vec<_>>>()?.into_iter(), &text)?;
        object.relocate_calls(&text)?;
        let names = [
            (Role::Untagged, "weir_bound"),
            (Role::Trunk, "weir_trunk"),
            (Role::Access, "weir_access"),
        ];
        let code = names.into_iter().map(|(role, name)| {
            let program = object.programs.get(name).context("the object lacks an XDP program")?;
            let code = object.functions[&program.function_key()].instructions.clone();
            Ok((role, (code, program.license.clone())))
        });
        code.collect()
    }
}
