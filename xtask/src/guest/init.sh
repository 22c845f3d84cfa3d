#!/bin/busybox sh
# A guest's first process. It makes a root of the machine's files, under an overlay that takes all
# writes, and hands over to the script that xtask gave QEMU. If it fails, the kernel panics.
set -e
/bin/busybox mkdir -p /dev /proc /sys /machine /changes /new
/bin/busybox mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
modprobe -a virtio_pci virtio_console 9pnet_virtio 9p overlay qemu_fw_cfg

mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 machine /machine
mount -t tmpfs -o mode=755 tmpfs /changes
mkdir /changes/files /changes/work
mount -t overlay -o lowerdir=/machine,upperdir=/changes/files,workdir=/changes/work overlay /new

mkdir /new/.guest
cp /bin/busybox /new/.guest
cat /sys/firmware/qemu_fw_cfg/by_name/opt/weir/script/raw > /new/.guest/script
# The shell finds busybox's commands through /proc, so that goes last.
for directory in dev sys proc; do mount --move /$directory /new/$directory; done
exec /bin/busybox switch_root /new /.guest/busybox sh /.guest/script
