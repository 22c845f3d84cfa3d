//! How often an interface's carrier has changed, which sysfs tells cheaply and without the RTNL lock.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use weir_bgp::Mac;
use weir_routing::net::LinkIndex;

/// The counts of one interface.
pub struct CarrierCounts {
    directory: PathBuf,
    changes: File,
}

impl CarrierCounts {
    /// Opens them, if sysfs shows this network namespace.
    pub fn open(link: LinkIndex, name: &str, mac: Option<[u8; 6]>) -> Option<Self> {
        let directory = Path::new("/sys/class/net").join(name);
        let says = |file, wanted: String| {
            fs::read_to_string(directory.join(file)).is_ok_and(|it| it.trim() == wanted)
        };
        let is_it = says("ifindex", link.0.to_string()) && says("address", Mac(mac?).to_string());
        let changes = File::open(directory.join("carrier_changes")).ok().filter(|_| is_it)?;
        Some(Self { directory, changes })
    }

    /// The gains and losses together.
    pub fn changes(&self) -> Option<i64> {
        number(&self.changes)
    }

    /// The gains, and the losses.
    pub fn each(&self) -> Option<(i64, i64)> {
        let read = |file| number(&File::open(self.directory.join(file)).ok()?);
        Some((read("carrier_up_count")?, read("carrier_down_count")?))
    }
}

fn number(file: &File) -> Option<i64> {
    let mut text = [0; 24];
    let length = file.read_at(&mut text, 0).ok()?;
    str::from_utf8(&text[..length]).ok()?.trim().parse().ok()
}
