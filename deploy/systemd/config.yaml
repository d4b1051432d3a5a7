# Goes in /etc/zswapd/config.yaml. `systemctl reload zswapd` applies changed limits and adds devices.
stateDir: /var/lib/zswapd
# For the sockets that `zswapd guest add` makes. QEMU could not enter the state folder.
socketDir: /run/zswapd

http:
  listen: 127.0.0.1:9747

nbd:
  listen:
    - unix:/run/zswapd/nbd.sock

pool:
  compressor: lz4
  maxSize: 20%

devices:
  - name: swap0
    size: 4G
    # What the pool cannot hold goes to /var/lib/zswapd/swap0.swap.
    backing: { type: swapfile }
    # Right for zswapd-swap.service, which runs mkswap at every start. For a guest, which may reconnect and expect
    # its pages, keep the default: refuse.
    afterCrash: reset
