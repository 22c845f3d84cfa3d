//! Reading Weir's UPDATEs.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

/// An UPDATE that Weir sent, taken apart only as far as its framing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Received {
    /// Withdrawn prefixes.
    pub withdrawn: Vec<IpNet>,
    /// Announced prefixes.
    pub announced: Vec<IpNet>,
    /// The labels of labelled routes, announced or withdrawn.
    pub labels: Vec<u32>,
    /// Each EVPN route, announced or withdrawn, with its type and length.
    pub evpn: Vec<Vec<u8>>,
    /// The flags, code and value of each attribute.
    pub attributes: Vec<(u8, u8, Vec<u8>)>,
}

impl Received {
    /// Splits the body of an UPDATE.
    pub fn parse(mut body: &[u8]) -> Self {
        let (withdrawn, mut list) = (field(&mut body, 2), field(&mut body, 2));
        let mut update = Self {
            withdrawn: split(withdrawn, true, None),
            announced: split(body, true, None),
            ..Self::default()
        };
        while let Some(&[flags, code]) = list.split_off(..2) {
            let value = field(&mut list, if flags & 0x10 == 0 { 1 } else { 2 });
            let labels = (value.get(2) == Some(&4)).then_some(&mut update.labels);
            match code {
                14 | 15 if value[2] == 70 => {
                    let mut routes =
                        &value[if code == 14 { 5 + usize::from(value[3]) } else { 3 }..];
                    while let [_, length, ..] = *routes {
                        let route = routes.split_off(..2 + usize::from(length));
                        update.evpn.push(route.expect("a whole route").into());
                    }
                }
                14 => {
                    let routes = &value[5 + usize::from(value[3])..];
                    update.announced.extend(split(routes, value[1] == 1, labels))
                }
                15 => update.withdrawn.extend(split(&value[3..], value[1] == 1, labels)),
                _ => {}
            }
            update.attributes.push((flags, code, value.into()));
        }
        update
    }

    /// Brings a peer's tables of prefixes and of EVPN routes up to date.
    pub fn apply(&self, table: &mut BTreeMap<IpNet, Self>, evpn: &mut BTreeMap<Vec<u8>, Self>) {
        let labels = self.labels.iter().copied().take(1).collect();
        let route = Self { attributes: self.attributes.clone(), labels, ..Self::default() };
        self.withdrawn.iter().for_each(|prefix| _ = table.remove(prefix));
        table.extend(self.announced.iter().map(|&prefix| (prefix, route.clone())));
        for key in &self.evpn {
            match self.attribute(14) {
                Some(_) => evpn.insert(key.clone(), route.clone()),
                None => evpn.remove(key),
            };
        }
    }

    /// The value of an attribute.
    pub fn attribute(&self, code: u8) -> Option<&[u8]> {
        self.attributes.iter().find(|it| it.1 == code).map(|(_, _, value)| &value[..])
    }

    /// The type and the bytes a second of each link-bandwidth community.
    pub fn link_bandwidths(&self) -> Vec<(u8, f32)> {
        let all = self.attribute(16).unwrap_or_default().as_chunks::<8>().0.iter();
        let bandwidths = all.filter(|community| community[0] & 0xbf == 0 && community[1] == 4);
        bandwidths
            .map(|&[kind, _, _, _, a, b, c, d]| (kind, f32::from_be_bytes([a, b, c, d])))
            .collect()
    }
}

/// Takes a field that follows its length.
fn field<'a>(from: &mut &'a [u8], width: usize) -> &'a [u8] {
    let bytes = from.split_off(..width).expect("a length");
    let length = bytes.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
    from.split_off(..length).expect("a whole field")
}

fn split(mut list: &[u8], ipv4: bool, mut labels: Option<&mut Vec<u32>>) -> Vec<IpNet> {
    let next = || {
        let mut length = *list.split_off_first()?;
        if let Some(labels) = &mut labels {
            let bytes = list.split_off(..3).expect("a label");
            labels.push(u32::from_be_bytes([0, bytes[0], bytes[1], bytes[2]]) >> 4);
            length -= 24;
        }
        let bytes = list.split_off(..length.div_ceil(8).into()).expect("a whole prefix");
        let mut padded = [0; 16];
        padded[..bytes.len()].copy_from_slice(bytes);
        let [a, b, c, d, ..] = padded;
        let address = if ipv4 { IpAddr::from([a, b, c, d]) } else { padded.into() };
        Some(IpNet::new(address, length).expect("a valid length"))
    };
    std::iter::from_fn(next).collect()
}
