//! The route targets and the distinguisher of a VNI.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use toml::Table;
use weir_bgp::{Asn, Distinguisher, ImportTarget, RouteTarget};

use crate::document::Line;
use crate::output::{table, text, texts};

/// What RFC 8365 puts above the VNI in a derived route target, for VXLAN.
const VXLAN: u32 = 1 << 28;

/// Gives each VRF its targets, and a distinguisher that no other has.
pub struct Identities {
    router: Ipv4Addr,
    /// Whether derived targets are those of RFC 8365, and not plain `AS:VNI`.
    pub follows_rfc: bool,
    taken: BTreeSet<Distinguisher>,
}

impl Identities {
    pub fn new(router: Ipv4Addr) -> Self {
        Self { router, follows_rfc: false, taken: [Distinguisher::new(router, 0)].into() }
    }

    /// The keys that both kinds of VRF have, from the lines of the VRF's block.
    pub fn keys<'a>(
        &mut self,
        (name, vni): (&str, u32),
        asn: Asn,
        lines: impl Iterator<Item = &'a Line<'a>>,
    ) -> Table {
        let (mut imports, mut exports, mut rd, mut is_import_closed) =
            (Vec::new(), Vec::new(), None, false);
        // FRR derives a target with the low half of its AS, and imports that of any AS.
        let number = if self.follows_rfc { vni | VXLAN } else { vni };
        let derived = format!("{}:{number}", asn.0 as u16).parse::<RouteTarget>().ok();
        for line in lines {
            match line.words[..] {
                ["rd", value] if let Ok(value) = value.parse::<Distinguisher>() => {
                    rd = Some((value, line))
                }
                ["route-target", direction @ ("import" | "export" | "both"), ref values @ ..] => {
                    for &value in values {
                        let import = if value == "auto" {
                            Ok(ImportTarget::Numbered(number))
                        } else {
                            value.parse()
                        };
                        let export = if value == "auto" { derived } else { value.parse().ok() };
                        is_import_closed |= direction != "export";
                        imports.extend(import.iter().filter(|_| direction != "export"));
                        exports.extend(export.filter(|_| direction != "import"));
                        import.err().into_iter().for_each(|cause| line.note(cause));
                    }
                }
                _ => continue,
            }
            line.take();
        }
        imports.extend((!is_import_closed).then_some(ImportTarget::Numbered(number)));
        exports.extend(derived.filter(|_| exports.is_empty()));

        let mut keys = table([("name", name.into()), ("vni", vni.into())]);
        if let Some((&first, others)) = exports.split_first() {
            keys.insert("route-target".into(), text(first));
            keys.extend((!others.is_empty()).then(|| ("export-targets".into(), texts(others))));
            let is_imported = ImportTarget::covering(first).iter().any(|it| imports.contains(it));
            keys.extend((!is_imported).then(|| ("import-route-target".into(), false.into())));
            imports.retain(|it| *it != ImportTarget::Exactly(first));
        }
        keys.extend((!imports.is_empty()).then(|| ("import-targets".into(), texts(imports))));

        let by_default = Distinguisher::new(self.router, vni as u16);
        let others = (1..=u16::MAX).rev().map(|it| Distinguisher::new(self.router, it));
        let free = rd
            .map(|it| it.0)
            .into_iter()
            .chain([by_default])
            .chain(others)
            .find(|it| self.taken.insert(*it));
        rd.filter(|it| Some(it.0) != free)
            .inspect(|it| it.1.note("another VRF has this distinguisher"));
        keys.extend(free.filter(|&it| it != by_default).map(|it| ("rd".into(), text(it))));
        keys
    }
}
