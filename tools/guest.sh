#!/usr/bin/env bash
set -euo pipefail
shopt -s inherit_errexit

usage() {
  cat >&2 <<'USAGE'
Tries things on a real Linux kernel: Debian's, in QEMU, with no network and no need for root or KVM.

  guest.sh swap PAGES NBD_URI   Holds PAGES in the tmpfs of a 160 MiB guest that swaps to the export, then compares.
                                In place of the URI, vhost-user:SOCKET gives the guest two CPUs and two queues.
  guest.sh zram PAGES           Puts PAGES in zram. Prints, per codec: zram CODEC KERNEL ORIGINAL_BYTES MEM_USED_TOTAL
  guest.sh run SCRIPT MEMORY_MIB [FILE...]
                                Runs a busybox script as process 1, with copies of the files as disks vda, vdb...
                                Prints what the script passes to `report`; fails unless it calls `succeed`.

  GUEST_KERNEL    a series of Linux that apt has, such as 6.1 or 6.12 (Debian's default)
  GUEST_TIMEOUT   seconds until the guest is given up (1500)
  GUEST_CONSOLE   a file in which to keep the guest's console
  GUEST_OPTIONS   more options for QEMU, split at spaces
  GUEST_CACHE     where the kernel is unpacked (a folder under TMPDIR)

Needs Debian on x86-64, with qemu-system-x86, busybox-static, cpio and kmod.
USAGE
  exit 2
}

readonly MODULES=(virtio_pci virtio_blk nbd zram lz4 zstd)
readonly SCRIPTS=$(dirname "$(realpath "$0")")/guest
readonly CACHE=${GUEST_CACHE:-${TMPDIR:-/tmp}/zswapd-kernel-$UID}${GUEST_KERNEL:+-$GUEST_KERNEL}
PATH=$PATH:/usr/sbin:/sbin
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

die() {
  echo "guest.sh: $*" >&2
  exit 1
}

archive() { (cd "$1" && find . -mindepth 1 | cpio --create --format=newc --owner=0:0 --quiet); }

kernel_package() {
  if [ -n "${GUEST_KERNEL:-}" ]; then
    apt-cache pkgnames "linux-image-$GUEST_KERNEL." | grep -e '-cloud-amd64$' | sort --version-sort | tail -n 1
  else
    apt-cache depends linux-image-cloud-amd64 | grep -om1 'linux-image-[0-9][^ ]*'
  fi
}

# Leaves vmlinuz and base.cpio (busybox, and the modules in loading order) in the cache.
fetch_kernel() {
  local package release module unpacked=$scratch/unpacked base=$scratch/base
  package=$(kernel_package) ||
    die "apt knows no cloud kernel${GUEST_KERNEL:+ of Linux $GUEST_KERNEL} for amd64: run apt-get update"
  (cd "$scratch" && apt-get download -qq "$package" 2>apt.log) || die "cannot fetch $package: $(<"$scratch/apt.log")"
  dpkg-deb --extract "$scratch"/*.deb "$unpacked"
  # From Debian 13 on, the modules are under /usr and compressed.
  [ -e "$unpacked/lib" ] || ln -s usr/lib "$unpacked/lib"
  release=$(basename "$unpacked"/lib/modules/*)
  depmod --basedir "$unpacked" "$release"

  mkdir -p "$base"/{bin,dev,mnt,modules,proc,sys,tmp}
  install /bin/busybox "$base/bin"
  local position=100
  for module in $(modprobe --dirname "$unpacked" --set-version "$release" --show-depends --all "${MODULES[@]}" |
    awk '/^insmod/ && !listed[$2]++ { print $2 }'); do
    case $module in
      *.xz) busybox xzcat "$module" ;;
      *) cat "$module" ;;
    esac >"$base/modules/$((position++))-$(basename "$module" .xz)"
  done
  cp "$unpacked/boot/vmlinuz-$release" "$CACHE/vmlinuz"
  archive "$base" >"$CACHE/unfinished"
  mv "$CACHE/unfinished" "$CACHE/base.cpio"
}

ensure_kernel() {
  mkdir -p "$CACHE"
  [ -O "$CACHE" ] || die "$CACHE belongs to another user: set GUEST_CACHE"
  {
    flock 9
    [ -s "$CACHE/base.cpio" ] || fetch_kernel
  } 9>"$CACHE/lock"
}

drives=()
# In QEMU's options a comma is written twice.
attach() { drives+=(-drive "if=virtio,format=raw,$2,file=${1//,/,,}"); }

# The slot is a late one, so that the guest finds this disk after the others.
attach_vhost_user() {
  drives+=(-smp 2 -object "memory-backend-memfd,id=ram,size=$2M,share=on" -machine memory-backend=ram
    -chardev "socket,id=swap,path=${1//,/,,},reconnect=1" -device vhost-user-blk-pci,chardev=swap,addr=9)
}

attach_file() {
  [ -s "$1" ] || die "$1 is missing or empty"
  attach "$(realpath "$1")" snapshot=on
}

attach_pages() {
  attach_file "$1"
  size_bytes=$(stat --dereference --format=%s "$1")
  ((size_bytes % 4096 == 0)) || die "$1 is not a whole number of 4 KiB pages"
}

boot() {
  local script=$1 memory_mib=$2 console=${GUEST_CONSOLE:-$scratch/console} status=0
  ensure_kernel
  install -D "$SCRIPTS/init.sh" "$scratch/scripts/init"
  install "$script" "$scratch/scripts/scenario"
  cat "$CACHE/base.cpio" <(archive "$scratch/scripts") >"$scratch/initrd"
  # The second serial port carries the reports, so that no message of the kernel can land inside one.
  timeout --foreground "${GUEST_TIMEOUT:-1500}" qemu-system-x86_64 -accel tcg -m "$memory_mib" \
    -nodefaults -display none -no-reboot -serial "file:$console" -serial "file:$scratch/reports" "${drives[@]}" \
    ${GUEST_OPTIONS:-} -kernel "$CACHE/vmlinuz" -initrd "$scratch/initrd" -append 'console=ttyS0 loglevel=5 panic=-1' </dev/null &
  local qemu=$!
  trap 'kill $qemu; exit 143' INT TERM
  wait $qemu || status=$?
  [ -f "$scratch/reports" ] || die "QEMU did not start"
  tr -d '\r' <"$scratch/reports" | sed '/^SUCCESS$/d'
  grep -q '^SUCCESS' "$scratch/reports" && return
  tail -n 40 "$console" >&2
  ((status != 124)) || die "the guest did not finish in time"
  die "the guest failed"
}

case ${1:-}:$# in
  swap:3)
    attach_pages "$2"
    case $3 in
      vhost-user:*) attach_vhost_user "${3#*:}" 160 ;;
      *) attach "$3" discard=unmap,werror=report,file.reconnect-delay=120 ;;
    esac
    boot "$SCRIPTS/swap.sh" 160
    ;;
  zram:2)
    attach_pages "$2"
    # Room for pages that do not compress at all.
    boot "$SCRIPTS/zram.sh" $((256 + size_bytes * 11 / 10 / 2 ** 20))
    ;;
  run:[3-9])
    for file in "${@:4}"; do attach_file "$file"; done
    boot "$2" "$3"
    ;;
  *) usage ;;
esac
