//! Building an OCI image without a container daemon.
//!
//! The image has one layer: the agent, BusyBox, the libraries of both, and the licences of all of
//! them. The same files give the same archive, byte for byte.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::shell::{Run, cargo, command};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const MEDIA_TYPE: &str = "application/vnd.oci.image";

/// Leaves out of an archive all that depends on who made it, when, and on which file system.
const TAR: &str = "tar --create --format=gnu --sort=name --mtime=@0 --owner=0 --group=0 \
                   --numeric-owner --mode=u=rwX,go=rX,a-s";
/// The time that [`TAR`] gives each file.
const CREATED: &str = "1970-01-01T00:00:00Z";

/// The licences of Weir, BusyBox, glibc and libgcc.
const OTHER_LICENCES: [&str; 4] = [
    env!("CARGO_PKG_LICENSE"),
    "GPL-2.0-only",
    "LGPL-2.1-or-later",
    "GPL-3.0-or-later WITH GCC-exception-3.1",
];

#[derive(clap::Args)]
pub struct Options {
    /// Put this binary in the image, and do not build one
    #[arg(long, value_name = "FILE")]
    pub binary: Option<PathBuf>,
    /// Where the archive goes; target/image by default
    #[arg(long, value_name = "DIR")]
    pub output: Option<PathBuf>,
    /// The image's name with its registry, and without the tag, which is Weir's version
    #[arg(long, default_value = "localhost/weir", value_parser = repository)]
    name: String,
}

/// Accepts only a name that every loader reads alike. They disagree on the default registry.
fn repository(name: &str) -> Result<String> {
    let (registry, path) = name.split_once('/').unwrap_or_default();
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "._-".contains(c);
    ensure!(
        (registry == "localhost" || registry.contains(['.', ':']))
            && path.split('/').all(|part| !part.is_empty() && part.chars().all(is_plain)),
        "give a registry, lower case and no tag, as in registry.example.com/weir"
    );
    Ok(name.into())
}

/// Run in the workspace, with the binary and the root to fill.
const FILL: &str = r#"
set -eu
root=$2 doc=$2/usr/share/doc records=$2/var/lib/dpkg/status.d
mkdir -p "$root/etc/weir" "$root/root" "$root/run" "$root/tmp" "$records"
echo 'root:x:0:0:root:/root:/bin/sh' > "$root/etc/passwd"
echo 'root:x:0:' > "$root/etc/group"
install -D --strip "$1" "$root/usr/bin/weir"
install -D -m 644 -t "$doc/weir" LICENSE-*
rust=$(rustc --print sysroot)/share/doc/rust/COPYRIGHT-library.html
if [ -e "$rust" ]; then install -D -m 644 -t "$doc/weir/crates/std" "$rust"; fi

needs=$(ldd "$1") || { echo "$1 is not a dynamically linked program of this machine" >&2; exit 1; }
if echo "$needs" | grep 'not found' >&2; then exit 1; fi
# The busybox of busybox-static has no libraries.
needs="$needs $(ldd /bin/busybox 2> /dev/null || true)"
for file in /bin/busybox $(echo "$needs" | grep -o '/[^ ]*' | sort -u); do
    install -D "$file" "$root$file"
    # dpkg knows a file by only one of its names.
    real=$(realpath "$file")
    owner=$(dpkg-query --search "$real" "${real#/usr}" 2> /dev/null | grep -v '^diversion' | sed 's/: .*//; q')
    [ "$owner" ] || { echo "$file is from no Debian package, so its licence is unknown" >&2; exit 1; }
    package=${owner%:*}
    install -D -m 644 -t "$doc/$package" "/usr/share/doc/$package/copyright"
    dpkg-query --show --showformat 'Package: ${Package}\nStatus: ${Status}\nVersion: ${Version}\nArchitecture: ${Architecture}\nSource: ${source:Package} (${source:Version})\n' "$owner" > "$records/$package"
done
for licence in $(grep -oh '/usr/share/common-licenses/[A-Za-z0-9.-]*[A-Za-z0-9]' "$doc"/*/copyright | sort -u); do
    install -D -m 644 "$licence" "$root$licence"
done
for applet in $(/bin/busybox --list); do
    [ -e "$root/bin/$applet" ] || ln -s busybox "$root/bin/$applet"
done
"#;

pub fn build(binary: &Path, output: &Path, options: &Options) -> Result<()> {
    let (binary, output) = (std::path::absolute(binary)?, std::path::absolute(output)?);
    ensure!(binary.is_file(), "{} is not a file", binary.display());
    let archive = output.join(format!("weir-{VERSION}-{}.oci.tar", std::env::consts::ARCH));
    let work = archive.with_extension("work");
    let _ = fs::remove_dir_all(&work);
    let outcome = assemble(&binary, &work, &archive, &options.name);
    let _ = fs::remove_dir_all(&work);
    outcome.inspect(|()| println!("{}", archive.display()))
}

fn assemble(binary: &Path, work: &Path, archive: &Path, name: &str) -> Result<()> {
    let (root, layer, layout) = (work.join("root"), work.join("layer"), work.join("layout"));
    command("sh -c").args([FILL, "fill"]).args([binary, &root]).run()?;
    let licences = copy_crate_licences(&root.join("usr/share/doc/weir/crates"))?;
    pack(&root, &layer)?;
    let diff_id = format!("sha256:{:x}", Sha256::digest(fs::read(&layer)?));
    command("gzip --no-name").arg(&layer).run()?;

    fs::create_dir_all(layout.join("blobs/sha256"))?;
    let store = |kind: &str, bytes: Vec<u8>| {
        let hash = format!("{:x}", Sha256::digest(&bytes));
        let path = format!("blobs/sha256/{hash}");
        let descriptor = json!({
            "mediaType": format!("{MEDIA_TYPE}.{kind}"),
            "digest": format!("sha256:{hash}"),
            "size": bytes.len(),
        });
        fs::write(layout.join(&path), bytes).map(|()| (descriptor, path))
    };
    let (layer, layer_path) = store("layer.v1.tar+gzip", fs::read(layer.with_extension("gz"))?)?;
    let config = config(&diff_id, licences)?;
    let (config, config_path) = store("config.v1+json", config.to_string().into())?;
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": format!("{MEDIA_TYPE}.manifest.v1+json"),
        "config": config,
        "layers": [layer],
    });
    let (mut manifest, _) = store("manifest.v1+json", manifest.to_string().into())?;
    let reference = format!("{name}:{VERSION}");
    manifest["annotations"] = json!({
        "io.containerd.image.name": reference,
        "org.opencontainers.image.ref.name": VERSION,
    });
    let index = json!({
        "schemaVersion": 2,
        "mediaType": format!("{MEDIA_TYPE}.index.v1+json"),
        "manifests": [manifest],
    });
    // Docker's classic image store reads this list, and not the index.
    let docker =
        json!([{ "Config": config_path, "RepoTags": [reference], "Layers": [layer_path] }]);
    let version = json!({ "imageLayoutVersion": "1.0.0" });
    for (file, value) in [("index.json", index), ("manifest.json", docker), ("oci-layout", version)]
    {
        fs::write(layout.join(file), value.to_string())?;
    }
    pack(&layout, archive)
}

/// The image's configuration, given its layer's digest before compression and the crates' licences.
fn config(diff_id: &str, mut licences: BTreeSet<String>) -> Result<Value> {
    let architecture = match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => bail!("Weir does not run on {other}"),
    };
    licences.extend(OTHER_LICENCES.map(String::from));
    let term = |it: String| if it.contains(' ') { format!("({it})") } else { it };
    let licences = Vec::from_iter(licences.into_iter().map(term)).join(" AND ");
    Ok(json!({
        "created": CREATED,
        "architecture": architecture,
        "os": "linux",
        "config": {
            "Entrypoint": ["/usr/bin/weir"],
            // Links are often added to a container after it has started.
            "Cmd": ["run", "--allow-absent"],
            "Env": ["PATH=/usr/bin:/bin"],
            "WorkingDir": "/",
            "StopSignal": "SIGTERM",
            "Labels": {
                "org.opencontainers.image.title": "Weir",
                "org.opencontainers.image.description": "A BGP router that forwards in XDP by weighted ECMP",
                "org.opencontainers.image.version": VERSION,
                "org.opencontainers.image.licenses": licences,
            },
        },
        "rootfs": { "type": "layers", "diff_ids": [diff_id] },
        "history": [{ "created": CREATED, "created_by": "cargo xtask image" }],
    }))
}

/// Archives what is in a directory, under names that do not begin with `./`.
fn pack(directory: &Path, archive: &Path) -> Result<()> {
    let names = fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name()));
    let names = names.collect::<Result<BTreeSet<_>>>()?;
    command(TAR).arg("--file").arg(archive).args(names).current_dir(directory).run()
}

/// Lists the crates that the agent and its BPF programs link, and copies each one's licence files.
/// Returns their licences as SPDX expressions.
fn copy_crate_licences(directory: &Path) -> Result<BTreeSet<String>> {
    let ask = |question| cargo().words(question).stderr(Stdio::inherit()).stdout_text();
    let linked = ask("tree --locked --package weir --package forwarder-ebpf --prefix none \
                      --edges normal,no-proc-macro")?;
    let metadata = ask("metadata --locked --format-version 1 --filter-platform host-tuple")?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let packages = metadata["packages"].as_array().context("cargo lists no packages")?;
    let (mut index, mut licences) = (BTreeSet::new(), BTreeSet::new());
    for package in packages.iter().filter(|package| !package["source"].is_null()) {
        let field = |key: &str| package[key].as_str().unwrap_or_default();
        let (name, version) = (field("name"), field("version"));
        if !linked.lines().any(|line| line.split(' ').take(2).eq([name, &format!("v{version}")])) {
            continue;
        }
        // Some crates come without a licence file, so the index also names the authors.
        let (licence, source, authors) =
            (field("license"), field("repository"), &package["authors"]);
        ensure!(!licence.is_empty(), "the crate {name} names no licence");
        index.insert(format!("{name}\t{version}\t{licence}\t{source}\t{authors}\n"));
        // Older crates write a slash for OR.
        licences.insert(Vec::from_iter(licence.split('/').map(str::trim)).join(" OR "));
        let own = directory.join(format!("{name}-{version}"));
        for entry in fs::read_dir(Path::new(field("manifest_path")).with_file_name(""))? {
            let (entry, kinds) = (entry?, ["LICEN", "UNLICEN", "COPY", "NOTICE"]);
            let file = entry.file_name().to_string_lossy().to_uppercase();
            if entry.path().is_file() && kinds.iter().any(|kind| file.starts_with(kind)) {
                fs::create_dir_all(&own)?;
                fs::write(own.join(entry.file_name()), fs::read(entry.path())?)?;
            }
        }
    }
    fs::create_dir_all(directory)?;
    fs::write(directory.join("index.tsv"), String::from_iter(index))?;
    Ok(licences)
}
