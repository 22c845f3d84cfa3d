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
use aya_obj::btf::{Btf, BtfKind};
use aya_obj::generated::{BPF_ALU64, BPF_CALL, BPF_JMP, bpf_insn};
use tokio::sync::Notify;
use weir_common::{TIMESTAMP_PLACEHOLDER, VLAN_TAG_PLACEHOLDER};

use super::{Datapath, sys};
use crate::net::LinkIndex;
use crate::ports::Role;

const FUNCTIONS: [(i32, &str); 2] = [
    (VLAN_TAG_PLACEHOLDER, "bpf_xdp_metadata_rx_vlan_tag"),
    (TIMESTAMP_PLACEHOLDER, "bpf_xdp_metadata_rx_timestamp"),
];
const KERNEL_FUNCTION_CALL: u8 = 2;
const MOVE: u32 = 0xb0;

/// What a program asks of a device's driver.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Binding {
    /// Nothing, so that one instance serves many devices.
    None,
    /// A frame's VLAN tag.
    Nic(LinkIndex),
    /// That, and whether the kernel at the other end has sent the frame.
    Veth(LinkIndex),
}

impl Binding {
    fn device(self) -> Option<LinkIndex> {
        match self {
            Self::None => None,
            Self::Nic(device) | Self::Veth(device) => Some(device),
        }
    }
}

/// A program's instructions, and its licence.
type Code = (Vec<bpf_insn>, CString);

/// An instance that another thread is loading, or has loaded.
struct Errand {
    subject: (Role, Binding),
    outcome: Arc<OnceLock<io::Result<OwnedFd>>>,
}

/// The linked code, and the instances that devices share.
#[derive(Default)]
pub struct Instances {
    code: BTreeMap<Role, Code>,
    functions: Option<[u32; 2]>,
    unbound: BTreeMap<Role, OwnedFd>,
    errand: Option<Errand>,
    has_loaded: Arc<Notify>,
}

impl Datapath {
    /// The XDP program for a device, which is loaded when it is first asked for.
    pub(super) fn instance(&mut self, role: Role, binding: Binding) -> Result<OwnedFd> {
        let device = binding.device();
        if (role, device) == (Role::Untagged, None) {
            return Ok(self.program()?.fd()?.as_fd().try_clone_to_owned()?);
        }
        if let Some(shared) = self.instances.unbound.get(&role).filter(|_| device.is_none()) {
            return Ok(shared.try_clone()?);
        }
        let errand = self.instances.errand.take_if(|it| it.subject == (role, binding));
        let loaded = match errand.as_ref().and_then(|it| it.outcome.get()) {
            Some(Ok(program)) => program.try_clone(),
            Some(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
            None => {
                let (code, license) = self.code(role, binding)?;
                sys::load_xdp(&code, &license, device)
            }
        };
        let program = loaded.context("the kernel refused the XDP program")?;
        if device.is_none() {
            self.instances.unbound.insert(role, program.try_clone()?);
        }
        Ok(program)
    }

    /// Whether [`Self::instance`] is ready to answer. If not, another thread loads one program at a
    /// time, since the verifier can take a good part of a second over each device's.
    pub(super) fn prepare(&mut self, role: Role, binding: Binding) -> bool {
        let (Some(device), subject) = (binding.device(), (role, binding)) else { return true };
        match &self.instances.errand {
            Some(errand) if errand.outcome.get().is_none() => return false,
            Some(errand) if errand.subject == subject => return true,
            _ => {}
        }
        // The caller meets any failure again, and reports it.
        let Ok((code, license)) = self.code(role, binding) else { return true };
        let (outcome, has_loaded) = (Arc::new(OnceLock::new()), self.instances.has_loaded.clone());
        let errand = Errand { subject, outcome: outcome.clone() };
        let thread = crate::process::spawn("verify", move || {
            outcome.get_or_init(|| sys::load_xdp(&code, &license, Some(device)));
            has_loaded.notify_one();
        });
        self.instances.errand = thread.is_ok().then_some(errand);
        thread.is_err()
    }

    /// Ends when a program has been loaded in the background, for [`Ports::follow`](super::Ports::follow)
    /// to attach.
    pub async fn has_loaded(&self) {
        self.instances.has_loaded.notified().await;
    }

    /// Drops what has been loaded for a device that has left. Another may come with its index.
    pub(super) fn forget_instance(&mut self, device: LinkIndex) {
        self.instances.errand.take_if(|it| it.subject.1.device() == Some(device));
    }

    fn code(&mut self, role: Role, binding: Binding) -> Result<Code> {
        let asked = match binding {
            Binding::None => 0,
            Binding::Nic(_) => 1,
            Binding::Veth(_) => 2,
        };
        if self.instances.code.is_empty() {
            self.instances.code = self.link()?;
        }
        if asked > 0 && self.instances.functions.is_none() {
            let btf = Btf::from_sys_fs()?;
            let [tag, time] =
                FUNCTIONS.map(|(_, name)| btf.id_by_type_name_kind(name, BtfKind::Func));
            self.instances.functions = Some([tag?, time?]);
        }
        let (mut code, license) = self.instances.code[&role].clone();
        for call in code.iter_mut().filter(|it| u32::from(it.code) == BPF_JMP | BPF_CALL) {
            let is_it =
                |(placeholder, _): &(i32, _)| call.src_reg() == 0 && call.imm == *placeholder;
            let Some(at) = FUNCTIONS.iter().position(is_it) else { continue };
            match self.instances.functions.filter(|_| at < asked) {
                Some(functions) => {
                    call.set_src_reg(KERNEL_FUNCTION_CALL);
                    call.imm = functions[at] as i32;
                }
                // The answer of a driver that cannot tell, for which the verifier drops the branch.
                None => (call.code, call.imm) = ((BPF_ALU64 | MOVE) as u8, -libc::EOPNOTSUPP),
            }
        }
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
