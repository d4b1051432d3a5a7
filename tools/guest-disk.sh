#!/usr/bin/env bash
# usage: guest-disk.sh IMAGE
# Makes a root file system on which a guest can run zswapd: the built package, and this machine's Node.js, nbd-client,
# systemd and udev. Needs Debian's e2fsprogs, besides those and what guest.sh needs.
set -euo pipefail
shopt -s inherit_errexit

image=$(realpath "${1:?usage: guest-disk.sh IMAGE}")
cd "$(dirname "$0")/.."
PATH=$PATH:/usr/sbin:/sbin
root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
umask 022

add_libraries() {
  ldd "$@" | awk '/^\t/ { for (i = 1; i <= NF; i++) if ($i ~ /^\//) print $i }' | sort -u |
    while read -r library; do install -D "$library" "$root$library"; done
}

add_programs() {
  local program
  for program in "$@"; do install -D "$program" "$root$program"; done
  add_libraries "$@"
}

mkdir -p "$root"/{dev,etc,mnt,proc,run,sys,tmp,var/{lib,log,tmp},usr/{bin,sbin,lib,lib64,local/bin}}
for folder in bin sbin lib lib64; do ln -s "usr/$folder" "$root/$folder"; done

# liblz4 and libzstd come along as libraries of systemd.
add_programs /usr/lib/systemd/systemd{,-journald,-shutdown} /usr/bin/{journalctl,systemctl,systemd-sysusers} \
  /usr/sbin/{blkdiscard,mkswap,nbd-client,swapoff,swapon} /usr/bin/{dash,env,mount,umount}
[ ! -e /usr/lib/systemd/systemd-executor ] || add_programs /usr/lib/systemd/systemd-executor
# Busybox's shell would prefer its own swapon to the real one.
ln -s dash "$root/usr/bin/sh"
install /bin/busybox "$root/usr/bin"
for applet in $(busybox --list); do
  [ -e "$root/usr/bin/$applet" ] || [ -e "$root/usr/sbin/$applet" ] || ln -s busybox "$root/usr/bin/$applet"
done

mkdir -p "$root/usr/lib/systemd/system"
cp /usr/lib/systemd/system/{*.target,modprobe@.service,systemd-{journald.{service,socket},poweroff.service}} \
  "$root/usr/lib/systemd/system"
install /bin/udevadm "$root/usr/bin"
add_libraries /bin/udevadm
ln -s /usr/bin/udevadm "$root/usr/lib/systemd/systemd-udevd"
install -D -m 644 -t "$root/usr/lib/udev/rules.d" /lib/udev/rules.d/60-persistent-storage.rules
cp /etc/os-release "$root/etc"
echo root:x:0:0::/:/bin/sh >"$root/etc/passwd"
echo root:x:0: >"$root/etc/group"
touch "$root/etc/machine-id"

node=$(node --print process.execPath)
install "$node" "$root/usr/bin/node"
add_libraries "$node" node_modules/@node-rs/crc32-linux-x64-gnu/*.node
package=/usr/local/lib/node_modules/zswapd
mkdir -p "$root$package"
production='Object.entries(require("./package-lock.json").packages).filter(([path, { dev }]) => path && !dev)
  .map(([path]) => path).filter(fs.existsSync).join("\n")'
node --print "$production" | tar --create --exclude='*.map' --exclude='*.ts' --files-from=- package.json dist deploy |
  tar --extract --no-same-permissions --directory="$root$package"
chmod +x "$root$package/dist/apps/cli/src/main.js"
ln -s "$package/dist/apps/cli/src/main.js" "$root/usr/local/bin/zswapd"

rm -f "$image"
mke2fs -q -t ext4 -d "$root" "$image" 2G >/dev/null
