//! A guest's pool of cables, each with an emulated NIC at either end.
//!
//! One thread, and so one test, has cables at a time: no two can wait for each other's. A cable is
//! free again when the hosts at its ends are gone. Its drivers are bound afresh when it is next
//! taken, which leaves nothing of the last test's settings.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Condvar, LazyLock, Mutex, PoisonError};
use std::thread::{self, ThreadId};

use crate::{End, Link, eventually};

/// A model of network card that QEMU emulates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nic {
    /// virtio-net, with native XDP. A guest has four such cables.
    Virtio,
    /// Intel 82576, with native XDP. A guest has two.
    Igb,
    /// Intel 82574L, without XDP. A guest has two.
    E1000e,
}

impl Nic {
    /// Every model.
    pub const ALL: [Self; 3] = [Self::Virtio, Self::Igb, Self::E1000e];

    /// The driver's name, as `ethtool -i` gives it.
    pub fn driver(self) -> &'static str {
        match self {
            Self::Virtio => "virtio_net",
            Self::Igb => "igb",
            Self::E1000e => "e1000e",
        }
    }

    fn pci_driver(self) -> &'static str {
        if self == Self::Virtio { "virtio-pci" } else { self.driver() }
    }
}

pub(crate) struct Cable {
    name: String,
    /// The model and the PCI address of the near NIC, and then of the far one.
    ends: [(Nic, String); 2],
}

/// xtask lists each cable as `NAME,NEAR,FAR`, and names it after its near NIC.
static CABLES: LazyLock<Vec<Cable>> = LazyLock::new(|| {
    let cable = |text: &str| {
        let [name, near, far] = text.split(',').collect::<Vec<_>>().try_into().expect("a cable");
        let is_named = |nic: &Nic| name.starts_with(nic.driver().trim_end_matches("_net"));
        let nic = Nic::ALL.into_iter().find(is_named).expect("a model");
        Cable { name: name.into(), ends: [(nic, near.into()), (Nic::Virtio, far.into())] }
    };
    std::env::var("WEIR_CABLES").unwrap_or_default().split_whitespace().map(cable).collect()
});

/// The cables that are out of the pool, and the thread that took each.
static TAKEN: Mutex<Vec<(usize, ThreadId)>> = Mutex::new(Vec::new());
static RETURNED: Condvar = Condvar::new();

/// The use of a cable, by its index.
pub(crate) struct Lease(usize);

impl Lease {
    fn take(nic: Nic) -> Self {
        assert!(!CABLES.is_empty(), "NICs need a guest; use `cargo xtask test --kernel 6.12`");
        let this = thread::current().id();
        let taken = TAKEN.lock().unwrap_or_else(PoisonError::into_inner);
        let mut taken = RETURNED
            .wait_while(taken, |taken| taken.iter().any(|&(_, thread)| thread != this))
            .unwrap_or_else(PoisonError::into_inner);
        let is_free = |&at: &usize| CABLES[at].ends[0].0 == nic && !taken.contains(&(at, this));
        let free = (0..CABLES.len()).find(is_free);
        taken.extend(free.map(|at| (at, this)));
        drop(taken);
        Self(free.unwrap_or_else(|| panic!("this test already has every {nic:?} cable")))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        TAKEN.lock().unwrap_or_else(PoisonError::into_inner).retain(|&(at, _)| at != self.0);
        RETURNED.notify_all();
    }
}

/// Takes a cable, and makes its NICs the interfaces of a link.
pub(crate) fn lay(link: &Link, nic: Nic) {
    let lease = Arc::new(Lease::take(nic));
    let cable = &CABLES[lease.0];
    cable.set_plugged(true);
    for (end, (nic, address)) in [&link.near, &link.far].into_iter().zip(&cable.ends) {
        end.host.hold(lease.clone());
        let mut ip = Command::new("ip");
        ip.args(["link", "set", "dev", &rebind(*nic, address), "netns", &end.host.namespace()]);
        let output = ip.args(["name", &end.interface, "up"]).output().expect("ip");
        assert!(output.status.success(), "{ip:?}: {}", String::from_utf8_lossy(&output.stderr));
    }
}

/// Replaces a NIC's interface, wherever it is, by a new one outside any host. Returns its name.
fn rebind(nic: Nic, address: &str) -> String {
    let device = Path::new("/sys/bus/pci/devices").join(address);
    let driver = Path::new("/sys/bus/pci/drivers").join(nic.pci_driver());
    if device.join("driver").exists() {
        fs::write(driver.join("unbind"), address).expect("unbinding a NIC");
    }
    fs::write(driver.join("bind"), address).expect("binding a NIC");
    let entries = |directory: PathBuf| fs::read_dir(directory).into_iter().flatten().flatten();
    eventually(|| {
        // A virtio device stands between its PCI function and its interface.
        let virtio = entries(device.clone())
            .find(|entry| entry.file_name().to_string_lossy().starts_with("virtio"));
        let parent = virtio.map_or_else(|| device.clone(), |entry| entry.path());
        let interface = entries(parent.join("net")).next();
        let name = interface.map(|entry| entry.file_name().to_string_lossy().into_owned());
        name.ok_or_else(|| format!("{address} has no interface"))
    })
}

/// The cable that an interface is the end of, if it is a NIC.
pub(crate) fn of(end: &End) -> Option<&'static Cable> {
    let device = end.host.enter(|| fs::read_link(format!("/sys/class/net/{}", end.interface)));
    let device = device.unwrap_or_else(|error| panic!("{}: {error}", end.interface));
    let is_here = |(_, address): &(Nic, String)| device.iter().any(|part| part == &**address);
    CABLES.iter().find(|cable| cable.ends.iter().any(is_here))
}

impl Cable {
    /// Asks xtask to have QEMU give both NICs carrier, or take it from them.
    pub(crate) fn set_plugged(&self, is_plugged: bool) {
        // The port can be open only once.
        static TURN: Mutex<()> = Mutex::new(());
        static PORT: LazyLock<File> = LazyLock::new(|| {
            File::options().read(true).write(true).open("/dev/cables").expect("the port to xtask")
        });
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let request = format!("{} {}\n", if is_plugged { "plug" } else { "unplug" }, self.name);
        let mut answer = String::new();
        (&*PORT).write_all(request.as_bytes()).expect("a request to xtask");
        BufReader::new(&*PORT).read_line(&mut answer).expect("an answer from xtask");
        assert_eq!(answer, "done\n", "{request}");
    }
}
