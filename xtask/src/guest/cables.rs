//! The NICs of a guest. A cable is a hub with two of them, of which the far one is virtio.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

/// Without a speed and a duplex, 802.3ad leaves a NIC out. The speed is that of the other models.
const VIRTIO: &str = "virtio-net-pci,speed=1000,duplex=full,rx_queue_size=1024";

/// Each cable's name, its near NIC, and the PCI slots of both NICs. igb also claims the slot that
/// is 16 further on.
const CABLES: [(&str, &str, [u8; 2]); 8] = [
    ("igb0", "igb", [2, 22]),
    ("igb1", "igb", [4, 23]),
    ("e1000e0", "e1000e", [6, 24]),
    ("e1000e1", "e1000e", [8, 25]),
    ("virtio0", VIRTIO, [9, 26]),
    ("virtio1", VIRTIO, [10, 27]),
    ("virtio2", VIRTIO, [11, 28]),
    ("virtio3", VIRTIO, [12, 29]),
];

/// QEMU's arguments for all the NICs.
pub fn arguments() -> Vec<String> {
    let mut arguments = Vec::new();
    for (hub, (_, near, slots)) in CABLES.into_iter().enumerate() {
        for (model, slot) in [near, VIRTIO].into_iter().zip(slots) {
            let place = format!("addr={slot:x},mac=52:54:00:00:00:{slot:02x}");
            arguments.extend([
                "-netdev".into(),
                format!("hubport,id=port{slot},hubid={hub}"),
                "-device".into(),
                format!("{model},id=nic{slot},netdev=port{slot},{place},romfile="),
            ]);
        }
    }
    arguments
}

/// The cables as the lab reads them: `NAME,NEAR,FAR`, with PCI addresses.
pub fn description() -> String {
    CABLES
        .map(|(name, _, [near, far])| format!("{name},0000:00:{near:02x}.0,0000:00:{far:02x}.0"))
        .join(" ")
}

/// Answers the guest's `plug NAME` and `unplug NAME` until it ends. The guest reaches nothing else
/// of QEMU's monitor.
pub fn serve(mut guest: &UnixStream, mut monitor: &UnixStream) -> io::Result<()> {
    let mut replies = BufReader::new(monitor).lines();
    let mut execute = |command: &str| -> io::Result<bool> {
        writeln!(monitor, r#"{{"execute": {command}}}"#)?;
        // The greeting and events come between the replies.
        loop {
            let reply = replies.next().ok_or(io::ErrorKind::UnexpectedEof)??;
            if reply.starts_with(r#"{"return""#) || reply.starts_with(r#"{"error""#) {
                return Ok(reply.starts_with(r#"{"return""#));
            }
        }
    };
    execute(r#""qmp_capabilities""#)?;
    for request in BufReader::new(guest).lines() {
        let wanted = parse(&request?);
        let mut is_done = wanted.is_some();
        if let Some((slots, up)) = wanted {
            for slot in slots {
                let arguments = format!(r#"{{"name": "nic{slot}", "up": {up}}}"#);
                is_done &= execute(&format!(r#""set_link", "arguments": {arguments}"#))?;
            }
        }
        guest.write_all(if is_done { b"done\n" } else { b"refused\n" })?;
    }
    Ok(())
}

/// The slots that a request is about, and whether they are to have carrier.
fn parse(request: &str) -> Option<([u8; 2], bool)> {
    let (verb, name) = request.split_once(' ')?;
    let (.., slots) = CABLES.into_iter().find(|cable| cable.0 == name)?;
    matches!(verb, "plug" | "unplug").then_some((slots, verb == "plug"))
}
