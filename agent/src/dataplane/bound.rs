//! Loading an instance of the program that is bound to one device.
//!
//! A driver may take the VLAN tag out of a frame before XDP runs, and over veth the sender decides
//! that. Only a bound program can ask for the tag, through a kernel function. aya can neither bind
//! a program nor link such a call, so this links the code against the maps that aya made.

use anyhow::{Context, Result};
use aya::programs::Xdp;
use aya_obj::Object;
use aya_obj::btf::{Btf, BtfKind};
use aya_obj::generated::{BPF_CALL, BPF_JMP, bpf_insn};
use aya_obj::programs::XdpAttachType;
use weir_common::VLAN_TAG_PLACEHOLDER;

use super::{Datapath, Pins, sys};
use crate::net::LinkIndex;

const PROGRAM: &str = "weir_bound";
const FUNCTION: &str = "bpf_xdp_metadata_rx_vlan_tag";
const KERNEL_FUNCTION_CALL: u8 = 2;

/// Linked code, ready to be loaded for any device.
pub struct Template {
    code: Vec<bpf_insn>,
    license: std::ffi::CString,
}

impl Template {
    pub fn link(datapath: &Datapath) -> Result<Self> {
        let function = Btf::from_sys_fs()?.id_by_type_name_kind(FUNCTION, BtfKind::Func)?;
        let mut object = Object::parse(datapath.object)?;
        let maps = std::mem::take(&mut object.maps);
        let with_descriptors =
            maps.iter().map(|(name, map)| Ok((name.as_str(), datapath.descriptor(name)?, map)));
        let text = object.functions.keys().map(|(section, _)| *section).collect();
        object.relocate_maps(with_descriptors.collect::<Result<Vec<_>>>()?.into_iter(), &text)?;
        object.relocate_calls(&text)?;

        let program = object.programs.get(PROGRAM).context("the object has no bound program")?;
        let mut code = object.functions[&program.function_key()].instructions.clone();
        let is_call = |instruction: &bpf_insn| u32::from(instruction.code) == BPF_JMP | BPF_CALL;
        for call in code.iter_mut().filter(|i| is_call(i) && i.imm == VLAN_TAG_PLACEHOLDER) {
            call.set_src_reg(KERNEL_FUNCTION_CALL);
            call.imm = function as i32;
        }
        Ok(Self { code, license: program.license.clone() })
    }

    /// A pin is the only way to hand a loaded program to aya.
    pub fn load(&self, link: LinkIndex, pins: &Pins) -> Result<Xdp> {
        let path = pins.scratch();
        sys::pin(&sys::load_bound(&self.code, &self.license, link)?, &path)?;
        let program = Xdp::from_pin(&path, XdpAttachType::Interface);
        std::fs::remove_file(path)?;
        Ok(program?)
    }
}
