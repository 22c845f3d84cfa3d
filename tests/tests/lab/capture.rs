//! `weir capture` as tshark reads it, and sFlow as pmacct does.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::Value;
use weir_lab::frames::labels;
use weir_lab::{
    Host, Process, Star, TARGETS, bgp, contained, parse, stay_on_one_cpu, until, weir_binary,
};

/// Starts a capture into a file, and waits until it runs.
fn capture(host: &Host, arguments: &[&str]) -> Process {
    let mut command = host.command(weir_binary());
    command.args(["capture", "--output", "/run/c.pcapng"]).args(arguments);
    let process = Process::spawn("capture", command);
    process.wait_for_log("capturing on");
    process
}

/// Some fields of each frame, once the capture has ended.
fn read(host: &Host, mut capture: Process, fields: &[&str]) -> Vec<Vec<String>> {
    assert!(capture.wait().success(), "{}", capture.log());
    let fields: String = fields.iter().map(|field| format!(" -e {field}")).collect();
    let text = host.run(&format!("tshark -n -r /run/c.pcapng -T fields {fields} 2>/dev/null"));
    text.lines().map(|line| line.split('\t').map(String::from).collect()).collect()
}

#[test]
fn each_frame_has_its_verdict_and_the_path_that_it_took() {
    for (forwarding, hook) in [
        ("", weir_lab::veth_hook().to_string().replace("xdp", "XDP")),
        ("xdp-mode = 'generic'", "tc".into()),
    ] {
        let mut star = Star::new(2);
        star.forwarding = format!(
            "mode = 'packet'\n{forwarding}\n[[forwarding.rule]]\nport = 9001\naction = 'drop'"
        );
        let (_weir, _speakers) = star.start_with(&[1.0, 3.0]);
        stay_on_one_cpu();
        let running = capture(
            star.host(),
            &["-i", "client", "-c", "14", "udp", "and", "not", "port", "9002"],
        );
        let [ipv4, ipv6] = TARGETS.map(|target| star.packet(target));
        let expired = weir_lab::frames::Packet { ttl: 1, ..ipv4 };
        let mut frames = [
            ipv4.flows(8),
            ipv6.flows(3),
            vec![ipv4.sized(1500), ipv4.to_port(9001).udp(18), expired.udp(18)],
        ]
        .concat();
        frames.splice(..0, [ipv4.tcp(), ipv4.to_port(9002).udp(18)]);
        let fates = star.fates(&star.uplink.near, &frames);

        let rows = read(
            star.host(),
            running,
            &[
                "frame.comment",
                "frame.interface_name",
                "frame.cap_len",
                "udp.payload",
                "frame.time_epoch",
            ],
        );
        assert_eq!(rows.len(), 14);
        for (row, (frame, fate)) in rows.iter().zip(frames.iter().zip(&fates).skip(2)) {
            let tag: String =
                frame.last_chunk::<8>().unwrap().iter().map(|byte| format!("{byte:02x}")).collect();
            assert!(
                row[1] == "client" && row[2] == frame.len().to_string() && row[3].ends_with(&tag),
                "{row:?}"
            );
            assert!(
                (std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() - parse::<f64>(&row[4]))
                    .abs()
                    < 600.0
            );
            if let Some(link) = fate.as_ref().map(|it| &star.links[it.tap]) {
                let next_hop = link.far.address_like(parse(TARGETS[usize::from(frame[12] != 8)]));
                assert!(
                    row[0].contains(&format!(
                        "forwarded by {hook} to {next_hop} on {}",
                        link.near.interface
                    )),
                    "{row:?}"
                );
            }
        }
        assert!(
            rows[12][0].contains(&format!("dropped by {hook} (rule-drop)"))
                && rows[13][0].contains("passed to the kernel (ttl-expired)"),
            "{rows:?}"
        );
    }
}

#[test]
fn an_egress_port_shows_its_frames_as_they_left_through_a_pipe() {
    let mut star = Star::new(2);
    star.neighbors.fill("families = ['ipv4-labeled']".into());
    star.capabilities = vec![1, 4, 0, 1, 0, 4];
    let (weir, mut speakers) = star.start();
    for (speaker, label) in speakers.iter_mut().zip([100, 200]) {
        speaker.send(&bgp::labeled(
            "10.99.0.0/16",
            label,
            speaker.end.v4.into(),
            &bgp::as_path(&speaker.path),
        ));
    }
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 1.0]);
    let script = format!(
        "'{}' capture -i s1 -s 64 -c 20 dst net 10.99.0.0/16 | tshark -n -r - -T fields -e mpls.label -e frame.packet_flags_direction -e frame.cap_len -e frame.len -e frame.comment",
        weir_binary().display()
    );
    let mut pipe = contained("capture", star.host(), &script);
    pipe.wait_for_log("capturing on s1");
    let packet = star.packet(TARGETS[0]);
    let arrivals =
        star.send(&(0..200).map(|flow| packet.flow(flow).sized(100)).collect::<Vec<_>>());
    assert!(
        arrivals.all.iter().flatten().all(|it| labels(&it.frame) == [100 + 100 * it.tap as u32])
    );
    assert!(pipe.wait().success());
    let is_row = |line: &&str| {
        line.starts_with("200\t0x00000002\t64\t118\tfrom client, forwarded by")
            && line.contains("10.0.2.2 on s1 (push 200)")
    };
    until(|| pipe.log(), |log| log.lines().filter(is_row).count() == 20);
}

#[test]
fn a_capture_outlasts_a_reload_and_ends_with_its_client() {
    let star = Star::new(1);
    let (mut weir, _speakers) = star.start_with(&[1.0]);
    for (arguments, words) in [
        ("-i lo", "lo is not a port"),
        ("vlan 5", "cannot have \"vlan\""),
        ("-w /run/none/x", "cannot write"),
    ] {
        let error = weir.try_cli(&format!("capture {arguments}")).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
    let running = capture(star.host(), &["udp port 9000"]);
    assert!(weir.try_cli("capture").unwrap_err().contains("another capture is running"));
    star.send_flows(TARGETS[0], 5).assert_complete();
    let size = || parse::<u64>(star.host().run("stat -c %s /run/c.pcapng").trim());
    until(size, |size| *size > 5 * 60);
    weir.reload(&star.config().replace("[forwarding]", "[forwarding]\nmode = 'packet'")).unwrap();
    let before = size();
    until(|| (star.send_flows(TARGETS[1], 1).counts(), size()).1, |size| *size > before + 60);
    running.signal(Signal::SIGINT);
    running.wait_for_log("may lack further frames");
    let rows = read(star.host(), running, &["ip.dst", "ipv6.dst"]);
    assert_eq!((&*rows[0][0], &*rows.last().unwrap()[1]), (TARGETS[0], TARGETS[1]));

    // One that is killed holds its place only for a while.
    drop(capture(star.host(), &[]));
    until(
        || weir.try_cli("capture -w /run/none/x").unwrap_err(),
        |error| error.contains("cannot write"),
    );
}

#[test]
fn every_frame_is_written_or_counted_while_the_reader_stalls() {
    let star = Star::new(1);
    let (_weir, _speakers) = star.start_with(&[1.0]);
    let host = star.host();
    host.run("mkfifo /run/pipe /run/go");
    let _reader = contained(
        "reader",
        host,
        "exec </run/pipe; cat /run/go; cat >/run/c.pcapng; touch /run/done",
    );
    let mut command = host.command(weir_binary());
    command.args(["capture", "--output", "/run/pipe", "udp port 9000"]);
    let mut running = Process::spawn("capture", command);
    running.wait_for_log("capturing on");

    // These fill the pipe, and the traffic goes on for longer than the agent waits for a silent client.
    let (packet, end, mut sent) =
        (star.packet(TARGETS[0]), Instant::now() + Duration::from_secs(4), 0);
    let send = || {
        sent += star.send(&(0..20).map(|_| packet.sized(1500)).collect::<Vec<_>>()).counts()[0];
        sent
    };
    until(send, |sent| *sent > 200 && Instant::now() > end);
    host.run(": >/run/go");
    running.signal(Signal::SIGINT);
    assert!(running.wait().success());
    weir_lab::eventually(|| host.try_run("test -e /run/done"));
    let summary = running.wait_for_log("frames captured");
    let counts: Vec<usize> = summary.split(' ').filter_map(|word| word.parse().ok()).collect();
    assert_eq!(
        (read(host, running, &["frame.len"]).len(), counts[0] + counts[1]),
        (counts[0], sent)
    );
}

#[test]
fn a_collector_accounts_for_the_traffic_of_each_path() {
    let mut star = Star::new(2);
    star.forwarding = "mode = 'packet'\n[sflow]\naddress = '127.0.0.1'\nsampling-rate = 128".into();
    let host = star.host();
    host.write(
        "/run/sfacctd.conf",
        "sfacctd_ip: 127.0.0.1\nsfacctd_port: 6343\nsfacctd_renormalize: true\nsfacctd_net: sflow\nuse_ip_next_hop: true\nplugins: print
aggregate: peer_src_ip, peer_dst_ip, in_iface, out_iface, src_host, dst_host, dst_mask, dst_port, proto
print_output: json\nprint_output_file: /run/flows.json\nprint_output_file_append: true\nprint_refresh_time: 1\nplugin_buffer_size: 512\n",
    );
    host.write("/run/flows.json", "");
    let collector = contained("pmacct", host, "sfacctd -f /run/sfacctd.conf & wait");
    let (weir, _speakers) = star.start_with(&[1.0, 3.0]);
    collector.wait_for_log("waiting for sFlow data");
    stay_on_one_cpu();
    for target in TARGETS {
        let packet = star.packet(target);
        let counts = star.send(&(0..8000).map(|_| packet.sized(200)).collect::<Vec<_>>()).counts();
        for (link, count) in star.links.iter().zip(counts) {
            let to = parse(target);
            let wanted = serde_json::json!({
                "peer_ip_src": "192.0.2.1", "peer_ip_dst": link.far.address_like(to), "ip_dst": target, "ip_src": packet.from.ip(),
                "iface_in": star.uplink.far.index(), "iface_out": link.near.index(), "mask_dst": if to.is_ipv4() { 16 } else { 32 },
                "port_dst": 9000, "ip_proto": "udp",
            });
            let totals = || {
                let log = host.read("/run/flows.json");
                let flows = log.lines().filter_map(|line| line.parse::<Value>().ok());
                let own: Vec<_> = flows
                    .filter(|flow| {
                        wanted.as_object().unwrap().iter().all(|(key, value)| flow[key] == *value)
                    })
                    .collect();
                (
                    ["packets", "bytes"]
                        .map(|key| own.iter().filter_map(|flow| flow[key].as_u64()).sum::<u64>()),
                    log,
                )
            };
            // The samples fall evenly, so their number is off by very few.
            let ([packets, bytes], _) =
                until(totals, |([packets, _], _)| packets.abs_diff(count as u64) <= 3 * 128);
            assert_eq!(bytes, packets * (200 + 18));
        }
    }
    assert_eq!(weir.counters().lost_samples, Some(0));
}
