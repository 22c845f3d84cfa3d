# The rest of a guest's start, in busybox's shell. xtask puts before this the variables `modules` and
# `last`, those that the job inherits, and the functions `job` and `keep_in_memory`.
set -e
mount -t tmpfs tmpfs /run
mkdir -p /dev/pts /dev/shm
mount -t devpts devpts /dev/pts
mount -t tmpfs tmpfs /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr

# The kernel loads most modules when they are first needed.
mkdir -p /lib/modules /.guest/bin
mount --bind "$modules" /lib/modules
ln -s ../busybox /.guest/bin/modprobe
echo /.guest/bin/modprobe > /proc/sys/kernel/modprobe
# A tunnel driver that one test loads must not add devices to the hosts of others.
echo 2 > /proc/sys/net/core/fb_tunnels_only_for_init_net
# Nothing asks for these, or they would add devices of their own to a host.
modprobe bonding max_bonds=0
modprobe dummy numdummies=0
modprobe -a virtio_net igb e1000e 8021q vrf tun mpls_router mpls_iptunnel mpls_gso

for cable in $WEIR_CABLES; do
    name=${cable%%,*} far=${cable##*,} near=${cable#*,}
    for end in "${near%,*} $name" "$far $name-far"; do
        device=/sys/bus/pci/devices/${end% *}
        for interface in "$device"/net/* "$device"/virtio*/net/*; do
            if [ -e "$interface" ]; then ip link set "${interface##*/}" name "${end#* }"; fi
        done
    done
done
ip link set lo up

for port in /sys/class/virtio-ports/*; do ln -s "${port##*/}" "/dev/$(cat "$port/name")"; done

keep_in_memory

# Through a pipe, since the port cannot be opened again as /dev/stdout.
set +e
{
    job
    status=$?
    # The bits for a bad page, an oops and a warning.
    if [ $(($(cat /proc/sys/kernel/tainted) & (32 | 128 | 512))) != 0 ]; then
        dmesg | sed -n -E '/cut here|WARNING:|BUG:/,$p' | head -n 200
        echo "the kernel has reported a fault"
        status=1
    fi
    echo "$last$status"
} < /dev/null 2>&1 | cat > /dev/output
# xtask ends the guest once it has read the last line.
exec sleep 86400
