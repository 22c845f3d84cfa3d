//! Somebody else's programs: one that gives every frame to the kernel, and a firewall for either hook.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use aya_obj::generated::{bpf_attach_type, bpf_attr, bpf_cmd, bpf_prog_type};

use crate::{End, kernel};

/// `r0 = TC_ACT_OK; exit`.
const ACCEPT: [u64; 2] = [0xb7, 0x95];
const BEFORE: u32 = 1 << 3;

impl End {
    /// Attaches such a program ahead of all others. A tcx link lasts as long as its descriptor.
    pub fn accept_ahead(&self) -> Option<OwnedFd> {
        if kernel() < (6, 6) {
            let filter = "prio 1 protocol all bpf bytecode '1,6 0 0 4294967295' classid 1:1";
            self.host.run(&format!("tc filter add dev {} ingress {filter}", self.interface));
            return None;
        }
        Some(self.attach_first().expect("room for a tcx program"))
    }

    /// Attaches a program that drops IPv4 for a UDP port, and hands every other frame on: in XDP, or
    /// as the first tcx program. It lasts as long as its descriptor.
    pub fn block_port(&self, port: u16, is_xdp: bool) -> OwnedFd {
        let step = |code: u8, to: u8, from: u8, offset: u16, value: i32| {
            u64::from(code)
                | u64::from(from << 4 | to) << 8
                | u64::from(offset) << 16
                | u64::from(value as u32) << 32
        };
        // The offsets of the frame's start and end in the context, and the two verdicts.
        let (start, end, on, drop) = if is_xdp { (0, 4, 2, 1) } else { (76, 80, -1, 2) };
        let code = [
            step(0xb7, 0, 0, 0, on),
            step(0x61, 2, 1, start, 0),
            step(0x61, 3, 1, end, 0),
            step(0x07, 2, 0, 0, 38),
            step(0x2d, 2, 3, 3, 0),
            step(0x69, 2, 2, -2i16 as u16, 0),
            step(0x55, 2, 0, 1, port.to_be().into()),
            step(0xb7, 0, 0, 0, drop),
            step(0x95, 0, 0, 0, 0),
        ];
        self.attach(&code, is_xdp).expect("room for a program")
    }

    /// Leaves no room for a program of Weir's at the front, until what this returns is called.
    pub fn crowd(&self) -> impl FnOnce(&Self) + use<> {
        let mut links = Vec::new();
        if kernel() < (6, 6) {
            self.host.run(&format!(
                "tc qdisc replace dev {0} clsact
                tc filter add dev {0} ingress prio 1 protocol all u32 match u32 0 0 classid 1:1",
                self.interface
            ));
        } else {
            links.extend(std::iter::from_fn(|| self.attach_first().ok()));
        }
        move |end| {
            if links.is_empty() {
                end.host.run(&format!("tc filter delete dev {} ingress prio 1", end.interface));
            }
            drop(links);
        }
    }

    fn attach_first(&self) -> nix::Result<OwnedFd> {
        self.attach(&ACCEPT, false)
    }

    fn attach(&self, code: &[u64], is_xdp: bool) -> nix::Result<OwnedFd> {
        let index = self.index();
        let (kind, place, flags) = match is_xdp {
            true => (bpf_prog_type::BPF_PROG_TYPE_XDP, bpf_attach_type::BPF_XDP, 0),
            false => {
                (bpf_prog_type::BPF_PROG_TYPE_SCHED_CLS, bpf_attach_type::BPF_TCX_INGRESS, BEFORE)
            }
        };
        let program = call(bpf_cmd::BPF_PROG_LOAD, |it| {
            it.__bindgen_anon_3.prog_type = kind as u32;
            it.__bindgen_anon_3.insn_cnt = code.len() as u32;
            it.__bindgen_anon_3.insns = code.as_ptr() as u64;
            it.__bindgen_anon_3.license = c"".as_ptr() as u64;
        })?;
        self.host.enter(|| {
            call(bpf_cmd::BPF_LINK_CREATE, |it| {
                it.link_create.__bindgen_anon_1.prog_fd = program.as_raw_fd() as u32;
                it.link_create.__bindgen_anon_2.target_ifindex = index;
                it.link_create.attach_type = place as u32;
                it.link_create.flags = flags;
            })
        })
    }
}

fn call(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> nix::Result<OwnedFd> {
    // SAFETY: the attributes are integers, whose pointers outlive the call. Both commands return a
    // new descriptor.
    unsafe {
        let mut attributes = std::mem::zeroed();
        fill(&mut attributes);
        let result =
            libc::syscall(libc::SYS_bpf, command, &raw const attributes, size_of::<bpf_attr>());
        nix::errno::Errno::result(result).map(|it| OwnedFd::from_raw_fd(it as i32))
    }
}
