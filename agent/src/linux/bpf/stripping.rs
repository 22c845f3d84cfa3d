//! A BPF function that tells whether a frame's device strips VLAN tags.
//!
//! Where a driver cannot report the tag that it has stripped, XDP is safe only while stripping is
//! off. Anybody can turn it on, also while no agent runs, so the program looks at the device's
//! offloads for each frame. The function is assembled here because it depends on the layout of the
//! running kernel's structures.

use anyhow::Result;
use aya_obj::generated::bpf_func_id::BPF_FUNC_probe_read_kernel;
use aya_obj::generated::{BPF_ALU64, BPF_CALL, BPF_DW, BPF_JMP, BPF_LD, BPF_LDX, bpf_insn};

use crate::linux::kernel::{Btf, stripping_bits};

/// In a call's source register, these say what its operand names.
pub const OWN_FUNCTION: u8 = 1;
pub const KERNEL_FUNCTION: u8 = 2;

// The opcodes of RFC 9669. Those that end in `REGISTER` take their operand from one.
const ADD: u32 = BPF_ALU64;
const OR_REGISTER: u32 = BPF_ALU64 | 0x48;
const AND_REGISTER: u32 = BPF_ALU64 | 0x58;
pub const MOVE: u32 = BPF_ALU64 | 0xb0;
const MOVE_REGISTER: u32 = BPF_ALU64 | 0xb8;
const LOAD: u32 = BPF_LDX | 0x60 | BPF_DW;
const LOAD_CONSTANT: u32 = BPF_LD | BPF_DW;
pub const CALL: u32 = BPF_JMP | BPF_CALL;
const EXIT: u32 = BPF_JMP | 0x90;

const RESULT: u8 = 0;
const DEVICE: u8 = 6;
const ACTIVE: u8 = 7;
const STACK: u8 = 10;

pub fn instruction(code: u32, to: u8, from: u8, off: i16, imm: i32) -> bpf_insn {
    let registers = bpf_insn::new_bitfield_1(to, from);
    bpf_insn { code: code as u8, _bitfield_align_1: [], _bitfield_1: registers, off, imm }
}

fn copy(to: u8, from: u8) -> bpf_insn {
    instruction(MOVE_REGISTER, to, from, 0, 0)
}

fn with(code: u32, to: u8, operand: i32) -> bpf_insn {
    instruction(code, to, 0, 0, operand)
}

/// The function for [`STRIPPING_PLACEHOLDER`](weir_common::STRIPPING_PLACEHOLDER).
pub fn offload_reader(btf: &Btf) -> Result<Vec<bpf_insn>> {
    // From Linux 6.2 a program may follow the context's pointers. Before, a helper copies each.
    let cast = btf.function("bpf_cast_to_kern_ctx").ok();
    let read = |from: u8, structure: &str, member: &str| {
        let offset = btf.offset(structure, member)?;
        anyhow::Ok(match cast {
            Some(_) => vec![instruction(LOAD, RESULT, from, offset, 0)],
            None => vec![
                copy(3, from),
                with(ADD, 3, offset.into()),
                copy(1, STACK),
                with(ADD, 1, -8),
                with(MOVE, 2, 8),
                with(CALL, 0, BPF_FUNC_probe_read_kernel as i32),
                instruction(LOAD, RESULT, STACK, -8, 0),
            ],
        })
    };
    let buffer =
        cast.map_or(copy(RESULT, 1), |id| instruction(CALL, 0, KERNEL_FUNCTION, 0, id as i32));
    let stripping = stripping_bits()?;
    let parts = [
        vec![buffer],
        read(RESULT, "xdp_buff", "rxq")?,
        read(RESULT, "xdp_rxq_info", "dev")?,
        vec![copy(DEVICE, RESULT)],
        read(DEVICE, "net_device", "features")?,
        vec![copy(ACTIVE, RESULT)],
        // An offload is wanted before the driver turns it on, and active until it has turned it off.
        read(DEVICE, "net_device", "wanted_features")?,
        vec![
            instruction(OR_REGISTER, RESULT, ACTIVE, 0, 0),
            with(LOAD_CONSTANT, 1, stripping as i32),
            with(0, 0, (stripping >> 32) as i32),
            instruction(AND_REGISTER, RESULT, 1, 0, 0),
            with(EXIT, 0, 0),
        ],
    ];
    Ok(parts.concat())
}
