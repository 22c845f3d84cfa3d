//! Looking names up in the kernel's type information, whose format is in the kernel's
//! Documentation/bpf/btf.rst. aya reads it too, but does not tell where a structure has a member.

use anyhow::{Context, Result};

const PATH: &str = "/sys/kernel/btf/vmlinux";
const LOCKDOWN: &str = "/sys/kernel/security/lockdown";

const STRUCT: u32 = 4;
const FUNCTION: u32 = 12;
/// The bytes that start each type's record, and those that a structure has for each member.
const RECORD: usize = 12;
const MEMBER: usize = 12;

/// The running kernel's types.
pub struct Btf {
    bytes: Vec<u8>,
    /// Where each record starts. The first is that of type 1.
    records: Vec<usize>,
    /// Where the names start.
    names: usize,
}

impl Btf {
    /// Whether the kernel has BTF, and lets a program read its structures.
    pub fn is_usable() -> bool {
        let lockdown = std::fs::read_to_string(LOCKDOWN).unwrap_or_default();
        std::path::Path::new(PATH).exists() && !lockdown.contains("[confidentiality]")
    }

    pub fn read() -> Result<Self> {
        let bytes = std::fs::read(PATH).with_context(|| format!("cannot read {PATH}"))?;
        Self { bytes, records: Vec::new(), names: 0 }.indexed().context("unknown BTF format")
    }

    /// The identifier by which a program calls a function.
    pub fn function(&self, name: &str) -> Result<u32> {
        let at = self.find(FUNCTION, name).with_context(|| format!("the kernel lacks {name}"))?;
        Ok(at as u32 + 1)
    }

    /// How many bytes into a structure a member lies.
    pub fn offset(&self, structure: &str, member: &str) -> Result<i16> {
        let bits = self.find(STRUCT, structure).and_then(|at| self.bits_before(at, member));
        let bytes = bits.and_then(|bits| i16::try_from(bits / 8).ok());
        bytes.with_context(|| format!("the kernel's {structure} has no {member}"))
    }

    fn indexed(mut self) -> Option<Self> {
        let [header, types, length, names] = [4, 8, 12, 16].map(|at| self.word(at));
        let (header, mut at) = (header? as usize, (header? + types?) as usize);
        self.names = header + names? as usize;
        let end = at + length? as usize;
        while at < end {
            self.records.push(at);
            let (kind, count) = self.kind_and_count(at)?;
            at += RECORD
                + match kind {
                    2 | 7..=12 | 16 | 18 => 0,
                    1 | 14 | 17 => 4,
                    3 => 12,
                    6 | 13 => 8 * count,
                    4 | 5 | 15 | 19 => 12 * count,
                    _ => return None,
                };
        }
        Some(self)
    }

    fn word(&self, at: usize) -> Option<u32> {
        self.bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
    }

    fn kind_and_count(&self, record: usize) -> Option<(u32, usize)> {
        self.word(record + 4).map(|info| (info >> 24 & 0x7f, info as usize & 0xff_ffff))
    }

    /// Whether the record or the member that starts at `at` has this name.
    fn is_named(&self, at: usize, name: &str) -> bool {
        let text = self.word(at).and_then(|start| self.bytes.get(self.names + start as usize..));
        text.and_then(|text| text.strip_prefix(name.as_bytes())?.first()) == Some(&0)
    }

    fn find(&self, kind: u32, name: &str) -> Option<usize> {
        self.records.iter().position(|&at| {
            self.kind_and_count(at).is_some_and(|it| it.0 == kind) && self.is_named(at, name)
        })
    }

    /// Looks through the members of a type, and through theirs where they have no name.
    fn bits_before(&self, of: usize, name: &str) -> Option<u32> {
        let record = *self.records.get(of)?;
        let (_, count) = self.kind_and_count(record).filter(|it| matches!(it.0, 4 | 5))?;
        (0..count).map(|number| record + RECORD + number * MEMBER).find_map(|member| {
            // The top byte may hold the width of a bit field.
            let bits = self.word(member + 8)? & 0xff_ffff;
            if self.is_named(member, "") {
                let inner = self.word(member + 4)?.checked_sub(1)?;
                return Some(bits + self.bits_before(inner as usize, name)?);
            }
            self.is_named(member, name).then_some(bits)
        })
    }
}

#[cfg(test)]
mod tests {
    use aya_obj::btf::BtfKind;

    use super::*;

    #[test]
    fn it_agrees_with_the_headers_on_the_wire_and_with_aya() {
        let btf = Btf::read().unwrap();
        // The addresses are in a structure in a union, neither of which has a name.
        let members = [("udphdr", "len"), ("iphdr", "daddr"), ("ipv6hdr", "daddr")];
        assert_eq!(members.map(|(of, name)| btf.offset(of, name).unwrap()), [4, 16, 24]);
        assert!(btf.offset("udphdr", "le").is_err() && btf.function("udphdr").is_err());
        let aya = aya_obj::btf::Btf::from_sys_fs().unwrap();
        let theirs = aya.id_by_type_name_kind("udp_rcv", BtfKind::Func).unwrap();
        assert_eq!(btf.function("udp_rcv").unwrap(), theirs);
    }
}
