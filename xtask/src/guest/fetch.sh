# Downloads Debian's packages and unpacks them, installing nothing. Runs in the cache. The first
# argument is the text of the guest's init. The others are the folders wanted: `tools`, and then
# series of Linux such as `6.1`. A folder gets its name only when it is complete.
set -eu
init=$1; shift
exec 9> lock
flock 9
rm -rf partial
mkdir -p partial/lists/partial partial/parts
partial=$PWD/partial busybox=$PWD/tools/bin/busybox
PATH=$PATH:$PWD/tools/usr/bin

# The machine's own mirrors, and the backports beside them, which have a QEMU with igb.
mirrors() {
    apt-get indextargets --format '$(LABEL) $(REPO_URI) $(CODENAME)' 'Origin: Debian' \
        'Created-By: Packages' | sort -u
}
if [ -z "$(mirrors)" ]; then
    # The machine has fetched no lists yet.
    apt-get -qq -o Dir::State::Lists="$partial/lists" update
    echo "Dir::State::Lists \"$partial/lists\";" > partial/own.conf
    export APT_CONFIG="$partial/own.conf"
fi
mirrors | awk '
    $3 == "bookworm" { print "deb", $2, $3, "main\ndeb", $2, $3 "-backports main" }
    $3 == "bookworm-security" { print "deb", $2, $3, "main" }' > partial/sources.list
[ -s partial/sources.list ] || { echo "apt knows no mirror of Debian 12" >&2; exit 1; }

cat > partial/apt.conf <<END
Dir::Etc::SourceList "$partial/sources.list";
Dir::Etc::SourceParts "$partial/parts";
Dir::State::Lists "$partial/lists";
Dir::Cache "$partial";
Dir::Cache::pkgcache "pkgcache.bin";
Acquire::Languages "none";
Acquire::Retries "3";
Acquire::IndexTargets::deb::DEP-11::DefaultEnabled "false";
APT::Sandbox::User "$(id -un)";
Debug::NoLocking "true";
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
END
get() { apt-get -c "$partial/apt.conf" -qq "$@"; }
get update --error-on=any

tools() {
    mkdir -p partial/archives/partial
    # This brings only the libraries that the machine lacks.
    get install --download-only --reinstall --no-install-recommends --target-release \
        bookworm-backports qemu-system-x86 qemu-system-common qemu-system-data seabios > /dev/null
    (cd partial/archives && get download busybox-static xz-utils zstd)
    for package in partial/archives/*.deb; do dpkg-deb --extract "$package" partial/tools; done
}

kernel() {
    pattern="^linux-image-$(echo "$1" | sed 's/\./\\./')\.[0-9]+(-[0-9]+|\+deb12)-amd64$"
    name=$(apt-cache -c partial/apt.conf pkgnames linux-image- | grep -E "$pattern" | sort -V | tail -1)
    [ -n "$name" ] || { echo "Debian 12 offers no Linux $1" >&2; exit 1; }
    (cd partial && get download "$name")
    root=$partial/$1 release=${name#linux-image-}
    modules=lib/modules/$release
    mkdir "$root"
    # Most of the package is drivers for hardware that a guest does not have.
    dpkg-deb --fsys-tarfile partial/"$name"_*.deb | tar -x -C "$root" --wildcards \
        --exclude='*/wireless' --exclude='*/ethernet/[!i]*' --exclude='*/fs/[!9fno]*' \
        ./boot '*/modules.builtin' '*/kernel/arch' '*/kernel/crypto' '*/kernel/fs' \
        '*/kernel/lib' '*/kernel/net' '*/drivers/char' '*/drivers/dca' '*/drivers/firmware' \
        '*/drivers/i2c' '*/drivers/net' '*/drivers/virtio'
    cd "$root"
    if [ -d usr/lib ]; then mv usr/lib .; fi
    # Decompressing is many times slower under emulation, so it is all done here.
    find lib -name '*.xz' -print0 | xargs -0r -n 100 -P "$(nproc)" xz -d
    decompress "boot/vmlinuz-$release" > vmlinux
    "$busybox" depmod -b . "$release"

    # The initramfs holds what it takes to reach the machine's files and xtask.
    early=$(grep -E '/(virtio_pci|virtio_console|9pnet_virtio|9p|overlay|qemu_fw_cfg)\.ko:' \
        "$modules/modules.dep" | tr -d : | tr ' ' '\n' | sort -u)
    mkdir -p initramfs/bin
    cp "$busybox" initramfs/bin
    for file in $early modules.dep modules.builtin; do cp --parents "$modules/$file" initramfs; done
    printf %s "$init" > initramfs/init
    chmod +x initramfs/init
    (cd initramfs && find . | "$busybox" cpio -o -H newc -R 0:0 > ../initrd)
    rm -r initramfs
    cd "$partial/.."
}

# The kernel inside a bzImage, whose header is laid out in Linux's x86 boot protocol.
decompress() {
    field() { od -An -j "$2" -N "$3" -t "u$3" "$1"; }
    start=$((($(field "$1" 497 1) + 1) * 512 + $(field "$1" 584 4)))
    # The payload ends in its own size.
    tail -c +$((start + 1)) "$1" | head -c $(($(field "$1" 588 4) - 4)) > payload
    if grep -q CONFIG_KERNEL_XZ=y boot/config-*; then xz -dc payload; else zstd -qdc payload; fi
    rm payload
}

for folder; do
    [ ! -d "$folder" ] || continue
    if [ "$folder" = tools ]; then tools; else kernel "$folder"; fi
    mv "partial/$folder" .
done
rm -rf partial
