//! Building a Debian package and a tarball from one tree of files.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{Run, command, workspace};

#[derive(clap::Args)]
pub struct Options {
    /// Package this binary, and do not build one
    #[arg(long, value_name = "FILE")]
    pub binary: Option<PathBuf>,
    /// Where the packages go; target/package by default
    #[arg(long, value_name = "DIR")]
    pub output: Option<PathBuf>,
    /// The Debian revision
    #[arg(long, default_value_t = 1)]
    revision: u32,
    /// The package's maintainer
    #[arg(long, value_name = "NAME <ADDRESS>", default_value = "Weir <root@localhost>")]
    maintainer: String,
}

/// Run in the workspace, with the binary and the prefix to fill.
const FILL: &str = r#"
set -eu
umask 022
weir=$2/bin/weir share=$2/share
install -D --strip "$1" "$weir"
install -D -m 644 -t "$2/lib/systemd/system" packaging/weir.service
install -D -m 644 -t "$share/weir/examples" examples/*
install -D -m 644 -t "$share/weir/monitoring" packaging/monitoring/*
install -D -m 644 -t "$share/doc/weir" README.md LICENSE-*
find docs packaging/containerlab packaging/kubernetes -type f -exec install -D -m 644 {} "$share/doc/weir/{}" \;
cp LICENSE-MIT "$share/doc/weir/copyright"
cd "$share"
ln -s ../../../weir/monitoring doc/weir/packaging; ln -s ../../weir/examples doc/weir
mkdir -p man/man1 bash-completion/completions zsh/vendor-completions fish/vendor_completions.d
"$weir" manual man/man1
gzip -9n man/man1/*
"$weir" completions bash > bash-completion/completions/weir
"$weir" completions zsh > zsh/vendor-completions/_weir
"$weir" completions fish > fish/vendor_completions.d/weir.fish
"#;

/// Run in the Debian package's root, with the workspace and the control file's text.
const CONTROL: &str = r#"
set -eu
umask 022
install -d . DEBIAN etc/weir
install -m 755 -t DEBIAN "$1"/packaging/debian/*
printf '%sInstalled-Size: %s\n' "$2" "$(du -sk usr | cut -f1)" > DEBIAN/control
find usr -type f -exec md5sum {} + > DEBIAN/md5sums
"#;

pub fn build(binary: &Path, output: &Path, options: &Options) -> Result<()> {
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    let (binary, output) = (std::path::absolute(binary)?, std::path::absolute(output)?);
    let name = format!("weir-{VERSION}-{}", std::env::consts::ARCH);
    let (tree, root) = (output.join(&name), output.join(format!("{name}.root")));
    let _ = (fs::remove_dir_all(&tree), fs::remove_dir_all(&root));
    command("sh -c").args([FILL, "fill"]).args([&binary, &tree]).run()?;

    fs::create_dir(&root)?;
    Command::new("cp").arg("-a").args([&tree, &root.join("usr")]).run()?;
    let architecture = Command::new("dpkg").arg("--print-architecture").stdout_text()?;
    let version = format!("{VERSION}-{}", options.revision);
    let control = format!(
        "Package: weir\nVersion: {version}\nArchitecture: {architecture}\nMaintainer: {}\nSection: net\nPriority: optional\n\
         Depends: libc6 (>= {}), libgcc-s1\nDescription: BGP router that forwards in XDP by path bandwidth\n \
         Weir learns over BGP how much each path can carry, and spreads traffic in\n those proportions, by flow, by flowlet or by packet.\n",
        options.maintainer,
        c_library()?,
    );
    let mut script = command("sh -c");
    script.args([CONTROL, "control"]).arg(workspace()).arg(control).current_dir(&root).run()?;
    let deb = output.join(format!("weir_{version}_{architecture}.deb"));
    command("dpkg-deb --root-owner-group -Zgzip --build").args([&root, &deb]).stdout_text()?;

    // The tarball is unpacked in /usr/local.
    let unit = tree.join("lib/systemd/system/weir.service");
    let tarball = output.join(format!("{name}.tar.gz"));
    fs::write(&unit, fs::read_to_string(&unit)?.replace("/usr/bin/", "/usr/local/bin/"))?;
    fs::rename(tree.join("share/zsh/vendor-completions"), tree.join("share/zsh/site-functions"))?;
    command("tar --owner=0 --group=0 -czf").arg(&tarball).arg(&name).current_dir(&output).run()?;

    [tree, root].iter().try_for_each(fs::remove_dir_all)?;
    println!("{}\n{}", deb.display(), tarball.display());
    Ok(())
}

/// The version of glibc that the binary was linked against.
fn c_library() -> Result<String> {
    let text = Command::new("getconf").arg("GNU_LIBC_VERSION").stdout_text()?;
    text.strip_prefix("glibc ").map(String::from).context("a Debian package needs glibc")
}
