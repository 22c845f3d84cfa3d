//! The image of the agent under test.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value;
use weir_lab::{Host, parse, weir_binary, workspace};

use super::{text, texts};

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
pub struct Image {
    archive: Vec<u8>,
    /// The host that has the archive's files in `/run/layout`, and the bundle in `/run/bundle`.
    pub host: Host,
    /// The root file system, through which other hosts can read it.
    pub root: File,
    pub name: String,
    /// How the image asks to be run.
    pub config: Value,
    /// What umoci has made of that for a runtime.
    pub runtime: Value,
}

pub static IMAGE: LazyLock<Image> = LazyLock::new(|| {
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
