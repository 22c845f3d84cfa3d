//! The shipped DaemonSet, on a node whose kubelet the lab plays.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicU32, Ordering};

use serde_json::{Value, json};
use weir_lab::frames::PORT;
use weir_lab::peers::{Frr, frr_config};
use weir_lab::{
    Arrivals, Host, Link, TARGETS, eventually, patience, under_traffic, until, workspace,
};

use super::image::IMAGE;
use super::runtime::{Container, Spec};
use super::{assert_quarter, items, known, shipped, text, texts};

const WEIGHTS: [f64; 2] = [1.0, 3.0];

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
