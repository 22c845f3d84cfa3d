//! The container image, run by crun as the shipped DaemonSet and containerlab topology describe.
//!
//! This file plays the parts of the kubelet and of containerlab. It fails at any field of theirs
//! that it does not know, so that none is silently ignored.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::net::{Ipv6Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use weir::api::report::Explanation;
use weir_lab::frames::{PORT, Packet};
use weir_lab::peers::{Frr, frr_config};
use weir_lab::{
    Arrivals, End, Host, Link, Process, Star, TARGETS, Tap, Weir, deliver, eventually, parse,
    patience, under_traffic, until, weir_binary, workspace,
};

const WEIGHTS: [f64; 2] = [1.0, 3.0];

/// What Kubernetes' runtimes hide from a container that is not privileged.
const MASKED: &str = "/proc/acpi /proc/asound /proc/interrupts /proc/kcore /proc/keys \
    /proc/latency_stats /proc/sched_debug /proc/scsi /proc/timer_list /proc/timer_stats \
    /sys/devices/virtual/powercap /sys/firmware /sys/fs/selinux";
/// What they keep it from writing, besides `/sys`.
const READ_ONLY: &str = "/proc/bus /proc/fs /proc/irq /proc/sys /proc/sysrq-trigger";

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}

fn texts(list: &Value) -> Vec<&str> {
    items(list).iter().map(text).collect()
}

/// An object that may have only these fields.
#[track_caller]
fn known<'a>(object: &'a Value, fields: &str) -> &'a Value {
    for key in object.as_object().expect("an object").keys() {
        assert!(fields.split_whitespace().any(|it| it == key), "the lab does not know `{key}`");
    }
    object
}

/// The YAML documents of a file under `packaging`.
fn shipped(file: &str) -> Vec<Value> {
    let yaml = fs::read_to_string(workspace().join("packaging").join(file)).unwrap();
    serde_saphyr::from_multiple(&yaml).unwrap()
}

/// Runs `cargo xtask image` as the checkout's owner, under a umask. Returns the archive.
fn build_archive(umask: &str) -> Vec<u8> {
    let owner = workspace().metadata().unwrap();
    let directory = std::env::temp_dir().join(format!("weir-image-{}", fastrand::u64(..)));
    let toolchain = Path::new(env!("CARGO")).parent().unwrap().display();
    let mut xtask = Command::new("sh");
    xtask
        .args(["-c", &format!("umask {umask}; exec \"$0\" image --binary \"$1\" --output \"$2\"")]);
    let built = std::env::current_exe().unwrap().parent().unwrap().with_file_name("xtask");
    xtask.args([&built, &weir_binary(), &directory]);
    xtask.env("PATH", format!("{toolchain}:/usr/bin:/bin")).env("HOME", env!("HOME"));
    xtask.envs(option_env!("CARGO_HOME").map(|home| ("CARGO_HOME", home)));
    let output = xtask.uid(owner.uid()).gid(owner.gid()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let archive = fs::read(String::from_utf8(output.stdout).unwrap().trim()).unwrap();
    fs::remove_dir_all(directory).unwrap();
    archive
}

/// The image of the agent under test, which umoci has unpacked.
struct Image {
    archive: Vec<u8>,
    /// The host that has the archive's files in `/run/layout`, and the bundle in `/run/bundle`.
    host: Host,
    /// The root file system, through which other hosts can read it.
    root: File,
    name: String,
    /// How the image asks to be run.
    config: Value,
    /// What umoci has made of that for a runtime.
    runtime: Value,
}

static IMAGE: LazyLock<Image> = LazyLock::new(|| {
    let (archive, host) = (build_archive("022"), Host::new("builder"));
    host.enter(|| fs::write("/run/image.tar", &archive)).unwrap();
    host.run("mkdir /run/layout; tar -C /run/layout -xf /run/image.tar");
    let read = |file: &str| parse::<Value>(&host.read(&format!("/run/{file}")));
    let blob =
        |it: &Value| read(&format!("layout/blobs/{}", text(&it["digest"]).replace(':', "/")));
    let entry = &read("layout/index.json")["manifests"][0];
    let tag = text(&entry["annotations"]["org.opencontainers.image.ref.name"]);
    host.run(&format!("umoci unpack --image /run/layout:{tag} /run/bundle"));
    Image {
        root: host.enter(|| File::open("/run/bundle/rootfs")).unwrap(),
        name: text(&entry["annotations"]["io.containerd.image.name"]).into(),
        config: blob(&blob(entry)["config"])["config"].take(),
        runtime: read("bundle/config.json"),
        archive,
        host,
    }
});

/// A runtime's configuration for a container that uses its host's network.
struct Spec(Value);

impl Spec {
    /// A container without privileges. A given entry point also discards the image's arguments.
    fn new(image: &Value, entry_point: Option<Vec<&str>>, arguments: Option<Vec<&str>>) -> Self {
        assert_eq!(text(image), IMAGE.name);
        let default = || entry_point.is_none().then(|| texts(&IMAGE.config["Cmd"]));
        let arguments = arguments.or_else(default).unwrap_or_default();
        let entry_point = entry_point.unwrap_or_else(|| texts(&IMAGE.config["Entrypoint"]));
        let mut spec = IMAGE.runtime.clone();
        spec["process"]["args"] = [entry_point, arguments].concat().into();
        spec["process"]["terminal"] = false.into();
        spec["mounts"].as_array_mut().unwrap().retain(|it| it["type"] != "cgroup");
        spec["linux"] = json!({
            "namespaces": (["pid", "ipc", "uts", "mount"].map(|kind| json!({ "type": kind }))),
            "maskedPaths": Vec::from_iter(MASKED.split_whitespace()),
            "readonlyPaths": Vec::from_iter(READ_ONLY.split_whitespace()),
        });
        let mut spec = Self(spec);
        spec.grant([]);
        spec.mount_sysfs("ro");
        spec
    }

    fn grant<'a>(&mut self, capabilities: impl IntoIterator<Item = &'a str>) {
        let names = capabilities.into_iter().map(|name| format!("CAP_{}", name.to_uppercase()));
        let set = Value::from_iter(names);
        self.0["process"]["capabilities"] =
            json!({ "bounding": set, "effective": set, "permitted": set });
    }

    fn mount(&mut self, kind: &str, source: &str, target: &str, options: &[&str]) {
        let mounts = self.0["mounts"].as_array_mut().unwrap();
        mounts.retain(|it| it["destination"] != target);
        mounts.push(
            json!({ "type": kind, "source": source, "destination": target, "options": options }),
        );
    }

    fn mount_sysfs(&mut self, mode: &str) {
        self.mount("sysfs", "sysfs", "/sys", &["nosuid", "noexec", "nodev", mode]);
    }

    /// Does what Docker's `--privileged` does, except that it adds no devices.
    fn make_privileged(&mut self) {
        let all = IMAGE.host.run("setpriv --dump | sed -n 's/^Capability bounding set: //p'");
        self.grant(all.trim().split(','));
        self.mount_sysfs("rw");
        self.0["process"]["noNewPrivileges"] = false.into();
        self.0["linux"]["maskedPaths"] = json!([]);
        self.0["linux"]["readonlyPaths"] = json!([]);
    }
}

/// A container with a fresh copy of the image's files. Dropping it kills it.
struct Container {
    host: Host,
    /// crun, which has the container's output and ends with its status.
    process: Process,
    bundle: String,
}

impl Container {
    fn start(host: &Host, Spec(spec): &Spec) -> Self {
        let bundle = format!("/run/bundle-{}", fastrand::u64(..));
        let root = format!("/proc/{}/fd/{}", std::process::id(), IMAGE.root.as_raw_fd());
        // crun insists on a hierarchy of control groups, and takes this for an empty one.
        host.run(&format!(
            "[ $(stat -fc %T /sys/fs/cgroup) = tmpfs ] || mount -t tmpfs none /sys/fs/cgroup
            mkdir {bundle}; cp -a {root}/. {bundle}/rootfs"
        ));
        host.write(&format!("{bundle}/config.json"), &spec.to_string());
        let mut command = host.command("unshare");
        command.args([
            "--pid",
            "--fork",
            "--kill-child",
            "--mount-proc",
            "crun",
            "--root",
            &bundle,
        ]);
        command.args(["--cgroup-manager=disabled", "run", "--bundle", &bundle, "container"]);
        let process = Process::spawn(&format!("a container on {}", host.name()), command);
        Self { host: host.clone(), process, bundle }
    }

    fn crun(&self, arguments: &[&str]) -> Result<String, String> {
        let quote = |word: &&str| format!(" '{}'", word.replace('\'', r"'\''"));
        let (namespaces, bundle) = (format!("/proc/{}/ns", self.process.id()), &self.bundle);
        self.host.try_run(&format!(
            "nsenter --pid={namespaces}/pid_for_children --mount={namespaces}/mnt \
             crun --root {bundle} --cgroup-manager=disabled {}",
            String::from_iter(arguments.iter().map(quote))
        ))
    }

    fn exec(&self, command: &[&str]) -> Result<String, String> {
        self.crun(&[&["exec", "container"], command].concat())
    }

    /// Runs a command whose arguments have no spaces in them.
    fn run(&self, line: &str) -> Result<String, String> {
        self.exec(&Vec::from_iter(line.split_whitespace()))
    }

    /// Signals the container's first process, and returns whether that then ends with success.
    fn stop(mut self, signal: &str) -> bool {
        // The container's end can take this command with it.
        let _ = self.crun(&["kill", "container", signal]);
        self.process.wait().success()
    }

    /// Waits until the agent sends a destination's traffic to next hops with these shares.
    #[track_caller]
    fn wait_for_shares(&self, destination: &str, wanted: &[f64]) {
        let explain = format!("weir explain {destination} --json");
        eventually(|| {
            let found: Explanation = serde_json::from_str(&self.run(&explain)?).unwrap();
            let members = found.group.into_iter().flat_map(|group| group.members);
            let ready = members.filter(|it| it.next_hop.state == "up");
            let mut shares = Vec::from_iter(ready.filter_map(|it| it.programmed_share));
            shares.sort_by(f64::total_cmp);
            (shares == wanted).then_some(()).ok_or(format!("the shares are {shares:?}"))
        });
    }
}

#[test]
fn the_image_is_reproducible_and_has_dockers_manifest_and_the_licences() {
    let again = build_archive("077");
    assert!(again == IMAGE.archive, "two builds differ");

    let Image { host, config, name, .. } = &*IMAGE;
    let version = text(&config["Labels"]["org.opencontainers.image.version"]);
    assert_eq!(host.run("chroot /run/bundle/rootfs weir --version"), format!("weir {version}\n"));

    let read = |file: &str| parse::<Value>(&host.read(&format!("/run/layout/{file}")));
    let docker = &read("manifest.json")[0];
    assert_eq!(texts(&docker["RepoTags"]), [name]);
    let hash = |layer| {
        format!("sha256:{}", &host.run(&format!("zcat /run/layout/{layer} | sha256sum"))[..64])
    };
    let layers = Value::from_iter(texts(&docker["Layers"]).into_iter().map(hash));
    assert_eq!(read(text(&docker["Config"]))["rootfs"]["diff_ids"], layers);

    host.run(
        "cd /run/bundle/rootfs/usr/share; ls common-licenses/GPL-2 common-licenses/LGPL-2.1
        cd doc; ls busybox*/copyright libc6/copyright libgcc-s1/copyright weir/LICENSE-MIT
        ls weir/crates/tokio-[0-9]*/LICENSE; grep ^aya-ebpf weir/crates/index.tsv",
    );
}

/// A Kubernetes node, and the objects that say what runs on it.
struct Node {
    host: Host,
    address: &'static str,
    /// The ConfigMap.
    files: Value,
    /// The DaemonSet's pod.
    pod: Value,
}

impl Node {
    /// A node whose links to two leaves are `eth1` and `eth2`, prepared as the manual says.
    fn new() -> (Self, [Link; 2]) {
        let (host, address) = (Host::new("node"), "10.20.30.40");
        let links = ["eth1", "eth2"].map(|name| host.connect_unnumbered(&host.sibling(name)));
        host.run(&format!(
            "ip address add {address}/32 dev lo; mount -t bpf bpf /sys/fs/bpf
            sysctl --load '{}/packaging/kubernetes/90-weir.conf'",
            workspace().display()
        ));
        let objects = shipped("kubernetes/weir.yaml");
        let object = |kind| objects.iter().find(|it| it["kind"] == kind).unwrap().clone();
        let pod = object("DaemonSet")["spec"]["template"]["spec"].take();
        (Self { host, address, files: object("ConfigMap"), pod }, links)
    }

    /// Makes a new pod's volumes, and returns the path of each by its name.
    fn volumes(&self) -> BTreeMap<&str, String> {
        let make = |volume: &Value| {
            let path = match known(volume, "name hostPath emptyDir configMap").get("hostPath") {
                Some(own) => {
                    assert_eq!(own["type"], "DirectoryOrCreate");
                    text(&own["path"]).to_owned()
                }
                None => format!("/run/volume-{}", fastrand::u64(..)),
            };
            // A lab host shares all other directories with the machine.
            assert!(path.starts_with("/run/") || path.starts_with("/sys/fs/bpf/"), "{path}");
            self.host.run(&format!("mkdir -p {path}"));
            if let Some(source) = volume.get("configMap") {
                assert_eq!(known(source, "name")["name"], self.files["metadata"]["name"]);
                for (key, contents) in self.files["data"].as_object().unwrap() {
                    self.host.write(&format!("{path}/{key}"), text(contents));
                }
            }
            path
        };
        items(&self.pod["volumes"]).iter().map(|it| (text(&it["name"]), make(it))).collect()
    }

    fn spec(&self, container: &Value, volumes: &BTreeMap<&str, String>) -> Spec {
        let fields = "name image command args env securityContext volumeMounts resources \
                      readinessProbe livenessProbe";
        let words = |key| known(container, fields).get(key).map(texts);
        let mut spec = Spec::new(&container["image"], words("command"), words("args"));
        let fields = "allowPrivilegeEscalation readOnlyRootFilesystem capabilities";
        let own = known(&container["securityContext"], fields);
        assert_eq!(own["capabilities"]["drop"], json!(["ALL"]));
        spec.grant(texts(&own["capabilities"]["add"]));
        spec.0["root"]["readonly"] = (own["readOnlyRootFilesystem"] == true).into();

        let shared = known(&self.pod["securityContext"], "runAsUser runAsGroup seccompProfile");
        assert_eq!(shared["seccompProfile"]["type"], "Unconfined");
        let process = &mut spec.0["process"];
        process["user"] = json!({ "uid": shared["runAsUser"], "gid": shared["runAsGroup"] });
        process["noNewPrivileges"] = (own["allowPrivilegeEscalation"] == false).into();
        for variable in items(&container["env"]) {
            let value = match text(&variable["valueFrom"]["fieldRef"]["fieldPath"]) {
                "spec.nodeName" => self.host.name(),
                "status.hostIP" => self.address,
                other => panic!("the lab does not know `{other}`"),
            };
            let name = text(&variable["name"]);
            process["env"].as_array_mut().unwrap().push(format!("{name}={value}").into());
        }
        for mount in items(&container["volumeMounts"]) {
            let is_fixed = known(mount, "name mountPath readOnly")["readOnly"] == true;
            let options = ["rbind", "rprivate", if is_fixed { "ro" } else { "rw" }];
            spec.mount("bind", &volumes[text(&mount["name"])], text(&mount["mountPath"]), &options);
        }
        spec
    }

    /// Runs a new pod's init containers, and starts its container. Gives back one that fails.
    fn try_start(&self) -> Result<Container, Container> {
        let fields = "hostNetwork automountServiceAccountToken priorityClassName nodeSelector \
                      tolerations securityContext initContainers containers volumes";
        assert_eq!(known(&self.pod, fields)["hostNetwork"], true);
        let volumes = self.volumes();
        let start = |container| Container::start(&self.host, &self.spec(container, &volumes));
        for mut init in items(&self.pod["initContainers"]).iter().map(start) {
            if !init.process.wait().success() {
                return Err(init);
            }
        }
        let [container] = items(&self.pod["containers"]) else { panic!("not one container") };
        Ok(start(container))
    }

    fn start(&self) -> Container {
        self.try_start().unwrap_or_else(|_init| panic!("an init container has failed"))
    }

    fn probe(&self, container: &Container, kind: &str) -> Result<String, String> {
        container.exec(&texts(&self.pod["containers"][0][kind]["exec"]["command"]))
    }

    fn start_until_ready(&self) -> Container {
        let container = self.start();
        eventually(|| self.probe(&container, "readinessProbe"));
        container
    }
}

/// UDP flows from a host's own sockets to a service that several servers hold.
struct OwnFlows {
    flows: Vec<UdpSocket>,
    servers: Vec<UdpSocket>,
}

impl OwnFlows {
    fn open(links: &[Link]) -> Self {
        let service = (TARGETS[0], PORT + 1);
        let serve = |link: &Link| {
            let socket = link.far.host.enter(|| UdpSocket::bind(service)).unwrap();
            socket.set_nonblocking(true).map(|()| socket).unwrap()
        };
        let connect = |_| {
            let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
            socket.set_read_timeout(Some(patience())).unwrap();
            socket.connect(service).map(|()| socket).unwrap()
        };
        let flows = links[0].near.host.enter(|| (0..400).map(connect).collect());
        Self { flows, servers: links.iter().map(serve).collect() }
    }

    /// Has one datagram of each flow answered, and returns the server that each came to.
    fn round(&self) -> Vec<usize> {
        let receive = || {
            let mut servers = self.servers.iter().enumerate();
            let found = servers.find_map(|(at, it)| Some((at, it.recv_from(&mut [0]).ok()?.1)));
            found.ok_or("a datagram was lost".into())
        };
        let exchange = |flow: &UdpSocket| {
            flow.send(b"?").expect("a route to the service");
            let (server, client) = eventually(receive);
            self.servers[server].send_to(b"!", client).expect("a route to the node");
            flow.recv(&mut [0]).expect("an answer");
            server
        };
        self.flows.iter().map(exchange).collect()
    }
}

/// Checks that the first of two paths has a quarter of some flows, within 5.5 standard deviations.
#[track_caller]
fn assert_quarter(first: usize, all: usize) {
    let margin = 5.5 * (all as f64 * 0.25 * 0.75).sqrt();
    assert!((first as f64 - all as f64 / 4.0).abs() <= margin, "{first} of {all}");
}

#[test]
fn the_daemon_set_peers_with_frr_and_a_new_pod_loses_no_packet() {
    let (mut node, links) = Node::new();
    let workload = node.host.sibling("workload").connect(&node.host);
    let untouched = node.host.snapshot();
    let mut container = node.start();
    let leaves = [(0, 1000), (1, 3000)].map(|(at, megabits)| {
        let (host, session) = (&links[at].far.host, "neighbor node interface remote-as external");
        host.serve();
        host.sysctl("ipv6/conf/all/forwarding", "1");
        Frr::start(host, &frr_config(65001 + at as u32, "node", megabits, session))
    });
    let (address, own_prefix) = (node.address, format!("bgp ipv4 {}/32", node.address));
    let wait_for_leaves = |is_stale: bool| {
        for (frr, link) in leaves.iter().zip(&links) {
            let path = || frr.show(&own_prefix)["paths"][0].clone();
            let path = until(path, |it| it["valid"] == true && (it["stale"] == true) == is_stale);
            assert_eq!(path["aspath"]["string"], "4201318440");
            assert_eq!(path["peer"]["routerId"], address);
            eventually(|| link.far.host.try_run(&format!("ip route get {address}")));
        }
    };
    wait_for_leaves(false);
    TARGETS.iter().for_each(|target| container.wait_for_shares(target, &[0.25, 0.75]));
    let kernel_routes = || node.host.run("ip route show proto 87; ip -6 route show proto 87");
    until(kernel_routes, |routes| routes.matches(" weight ").count() == 4);
    node.probe(&container, "livenessProbe").unwrap();
    container.run("weir doctor").unwrap();

    let own = OwnFlows::open(&links);
    let paths = own.round();
    assert_quarter(paths.iter().filter(|&&server| server == 0).count(), paths.len());
    let rounds = AtomicU32::new(0);
    let check = |first: &Arrivals, later: &Arrivals| {
        first.assert_weights(&WEIGHTS);
        first.assert_unmoved(later);
        assert!(own.round() == paths, "the node's own flows moved");
        rounds.fetch_add(1, Ordering::Relaxed);
    };
    let container = under_traffic(&workload, &[&links[0].far, &links[1].far], check, || {
        for signal in [text(&IMAGE.config["StopSignal"]), "SIGKILL"] {
            assert_eq!(container.stop(signal), signal != "SIGKILL");
            wait_for_leaves(true);
            // One whole round passes while the node has no pod.
            let so_far = rounds.load(Ordering::Relaxed);
            until(|| rounds.load(Ordering::Relaxed), |&now| now >= so_far + 2);
            container = node.start_until_ready();
            wait_for_leaves(false);
        }
        container
    });

    // Without its leaves, a restart does not end. That must hold an update back, and kill nothing.
    drop(leaves);
    assert!(container.stop("SIGTERM"));
    let container = node.start();
    eventually(|| node.probe(&container, "livenessProbe"));
    assert!(node.probe(&container, "readinessProbe").is_err());
    assert!(container.stop("SIGTERM"));

    let patch = &shipped("kubernetes/unload.patch.yaml")[0]["spec"]["template"]["spec"];
    let (patch, patched) = (&patch["containers"][0], &mut node.pod["containers"][0]);
    assert_eq!(patch["name"], patched["name"]);
    patched.as_object_mut().unwrap().extend(patch.as_object().unwrap().clone());
    assert!(node.start_until_ready().stop("SIGTERM"));
    // These two belong to the kubelet.
    node.host.run("rmdir /run/weir /sys/fs/bpf/weir");
    assert_eq!(node.host.snapshot(), untouched);
}

#[test]
fn the_daemon_set_needs_each_capability_and_each_path_of_the_node() {
    let (mut node, _links) = Node::new();
    let whole = node.pod["containers"][0].clone();
    let capabilities = texts(&whole["securityContext"]["capabilities"]["add"]);
    assert!(!capabilities.is_empty());
    for missing in &capabilities {
        let rest = Value::from_iter(capabilities.iter().copied().filter(|it| it != missing));
        node.pod["containers"][0]["securityContext"]["capabilities"]["add"] = rest;
        let mut container = node.start();
        container.process.wait_for_log(&format!("(CAP_{missing})"));
        if *missing == "NET_RAW" {
            container.process.wait_for_log("eth1: cannot look for a neighbour");
            assert!(container.stop("SIGTERM"));
        } else {
            assert!(!container.process.wait().success());
        }
    }

    let volumes = node.pod["volumes"].clone();
    for volume in items(&volumes).iter().filter(|it| it.get("hostPath").is_some()) {
        let mounts = items(&whole["volumeMounts"]).iter().cloned();
        let (lost, rest): (Vec<_>, Vec<_>) = mounts.partition(|it| it["name"] == volume["name"]);
        node.pod["containers"][0] = whole.clone();
        node.pod["containers"][0]["volumeMounts"] = rest.into();
        let mut container = node.start();
        assert!(!container.process.wait().success());
        let complaint = container.process.wait_for_log("weir: cannot");
        assert!(complaint.contains(text(&lost[0]["mountPath"])), "{complaint}");
        assert!(complaint.contains("mount one there") || volume["name"] != "pins", "{complaint}");
    }
}

#[test]
fn a_node_takes_its_own_configuration_and_a_bad_one_stops_the_pod() {
    let (mut node, _links) = Node::new();
    let complain = |node: &Node, words| node.try_start().err().unwrap().process.wait_for_log(words);
    node.address = "fd00::40";
    complain(&node, "give node.toml an id and an asn of its own");
    node.files["data"]["node.toml"] = "[router]\nasn = 65040\n".into();
    complain(&node, "weir: /etc/weir/weir.toml");

    node.files["data"]["node.toml"] = "[router]\nasn = 65040\nid = '192.0.2.40'".into();
    node.pod["containers"][0]["args"] = json!(["check"]);
    node.start().process.wait_for_log("asn = 65040");
}

#[test]
fn a_container_that_comes_back_with_a_new_network_turns_forwarding_on_again() {
    let (old, new) = (Star::new(0), Star::new(0));
    Weir::start(old.host(), &old.config()).stop(Signal::SIGTERM);
    // Docker keeps a container's /run when it restarts the container.
    new.host().run("mkdir /run/weir");
    new.host().write("/run/weir/state.json", &old.host().read("/run/weir/state.json"));
    let _weir = Weir::start(new.host(), &new.config());
    assert_eq!(new.host().read("/proc/sys/net/ipv4/ip_forward"), "1");
}

/// Starts a node of the topology as containerlab does: privileged, and with only a management link.
fn deploy(management: &Host, name: &str, node: &Value, defaults: &Value) -> Container {
    assert_eq!(known(defaults, "kind image image-pull-policy")["kind"], "linux");
    let host = management.sibling(name);
    host.connect(management).use_as_gateway();
    let line = |key| known(node, "binds exec entrypoint cmd").get(key).map(text);
    let words = |key| line(key).map(|it| it.split_whitespace().collect());
    let mut spec = Spec::new(&defaults["image"], words("entrypoint"), words("cmd"));
    spec.make_privileged();
    for bind in texts(&node["binds"]) {
        let [source, target, "ro"] = Vec::from_iter(bind.split(':'))[..] else { panic!("{bind}") };
        let source = workspace().join("packaging/containerlab").join(source);
        spec.mount("bind", source.to_str().unwrap(), target, &["rbind", "ro"]);
    }
    Container::start(&host, &spec)
}

#[test]
fn the_containerlab_topology_divides_traffic_by_bandwidth() {
    let file = &shipped("containerlab/weir.clab.yml")[0];
    let topology = known(&file["topology"], "defaults nodes links");
    let (described, management) = (topology["nodes"].as_object().unwrap(), Host::new("eth0"));
    let nodes = BTreeMap::from_iter(described.iter().map(|(name, node)| {
        (name.as_str(), deploy(&management, name, node, &topology["defaults"]))
    }));
    for (name, node) in described {
        let is_router = node.get("entrypoint").is_none();
        eventually(|| nodes[&**name].run(if is_router { "weir show neighbors" } else { "true" }));
    }

    let mut cabled = BTreeSet::new();
    for (index, link) in (100..).step_by(2).zip(items(&topology["links"])) {
        let ends = texts(&known(link, "endpoints")["endpoints"]);
        assert!(ends.iter().all(|end| cabled.insert(*end)), "{ends:?}");
        let ends = [0, 1].map(|at| ends[at].split_once(':').unwrap());
        let [near, far] = ends.map(|(node, _)| &nodes[node].host);
        // The kernel delays news of the carrier if both ends have one index.
        near.run(&format!(
            "ip link add new0 index {index} mtu 9500 type veth peer new1 index {} mtu 9500 netns {}",
            index + 1,
            far.namespace()
        ));
        for (host, draft, name) in [(near, "new0", ends[0].1), (far, "new1", ends[1].1)] {
            host.run(&format!("ethtool -K {draft} tx off; ip link set {draft} name {name} up"));
        }
    }
    for (name, node) in described {
        texts(&node["exec"]).into_iter().for_each(|line| drop(nodes[&**name].run(line).unwrap()));
    }

    for (leaf, far_host) in [("leaf1", "10.2.0.2"), ("leaf2", "10.1.0.2")] {
        nodes[leaf].wait_for_shares(far_host, &[0.25, 0.75]);
        ["spine1", "spine2"].iter().for_each(|it| nodes[it].wait_for_shares(far_host, &[1.0]));
    }
    nodes["client"].run("ping -c 1 -w 30 -s 9000 10.2.0.2").unwrap();

    let end = |node, interface: &str, v4| {
        let host = nodes[node].host.clone();
        End { host, interface: interface.into(), v4: parse(v4), v6: Ipv6Addr::UNSPECIFIED }
    };
    let uplink =
        Link { near: end("client", "eth1", "10.1.0.2"), far: end("leaf1", "eth3", "10.1.0.1") };
    let server = end("server", "eth1", "10.2.0.2");
    server.host.serve();
    let counts = || {
        let from_spine1 = nodes["leaf2"].host.read("/sys/class/net/eth1/statistics/rx_packets");
        (parse::<usize>(&from_spine1), uplink.far.host.kernel_forwarded())
    };
    let (before, frames) = (counts(), Packet::over(&uplink, "10.2.0.2").flows(2000));
    deliver(&Tap::sender(&uplink.near), &frames, &[Tap::open(&server)]).assert_complete();
    let after = counts();
    assert_quarter(after.0 - before.0, frames.len());
    assert_eq!(after.1, before.1, "the kernel has forwarded");
}
