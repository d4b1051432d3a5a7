/* The benchmarks' client for vhost-user-blk: see load.h. The address is a socket's path.
 *
 * It plays a VM with one queue. As a guest does, it kicks unless the server declines that, and sleeps until it gets an
 * interrupt. Request N always uses descriptors 3N to 3N + 2: its header, its data and its status.
 */
#include "load.h"

#include <linux/virtio_blk.h>
#include <linux/virtio_ring.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/un.h>

enum { RING_SIZE = 128, RING_DEPTH = RING_SIZE / 3, F_PROTOCOL_FEATURES = 30 };
enum message {
  GET_FEATURES = 1, SET_FEATURES = 2, SET_OWNER = 3, SET_MEM_TABLE = 5, SET_VRING_NUM = 8, SET_VRING_ADDR = 9,
  SET_VRING_BASE = 10, SET_VRING_KICK = 12, SET_VRING_CALL = 13, GET_PROTOCOL_FEATURES = 15,
  SET_PROTOCOL_FEATURES = 16, SET_VRING_ENABLE = 18,
};

/* The guest's RAM. Its physical addresses are the same as ours. */
static struct {
  char ring[2 * 4096];
  struct { struct virtio_blk_outhdr header; uint8_t status; } slots[RING_DEPTH];
  _Alignas(4096) char data[];
} *ram;

static struct vring ring;
static uint16_t offered, kicked, collected;
static int server, kick, call;

static void tell(enum message type, int descriptor, size_t word_count, const uint64_t *words) {
  uint32_t header[] = {type, 1, 8 * word_count};
  struct iovec parts[] = {{header, sizeof header}, {(void *)words, header[2]}};
  _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof descriptor)] = {0};
  struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2};
  if (descriptor >= 0) {
    message.msg_control = control;
    message.msg_controllen = sizeof control;
    struct cmsghdr *rights = CMSG_FIRSTHDR(&message);
    *rights = (struct cmsghdr){.cmsg_len = CMSG_LEN(sizeof descriptor), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    memcpy(CMSG_DATA(rights), &descriptor, sizeof descriptor);
  }
  if (sendmsg(server, &message, MSG_NOSIGNAL) < 0) die("the server hung up");
}

static void tell_word(enum message type, int descriptor, uint64_t word) { tell(type, descriptor, 1, &word); }

static uint64_t ask(enum message type) {
  uint32_t reply[5];
  tell(type, -1, 0, NULL);
  if (recv(server, reply, sizeof reply, MSG_WAITALL) != sizeof reply) die("the server hung up");
  return reply[3] | (uint64_t)reply[4] << 32;
}

static int make_ram(size_t ram_bytes, int depth) {
  int file = memfd_create("guest", MFD_ALLOW_SEALING);
  if (ftruncate(file, ram_bytes) || fcntl(file, F_ADD_SEALS, F_SEAL_SHRINK)) die(strerror(errno));
  ram = mmap(NULL, ram_bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, file, 0);
  vring_init(&ring, RING_SIZE, ram->ring, 4096);
  int data_flags = VRING_DESC_F_NEXT | (mode->command == READ ? VRING_DESC_F_WRITE : 0);
  for (int index = 0, head = 0; index < depth; index++, head += 3) {
    requests[index].buffer = ram->data + index * block_bytes;
    ring.desc[head] = (struct vring_desc){(uintptr_t)&ram->slots[index].header, 16, VRING_DESC_F_NEXT, head + 1};
    ring.desc[head + 1] = (struct vring_desc){(uintptr_t)requests[index].buffer, block_bytes, data_flags, head + 2};
    ring.desc[head + 2] = (struct vring_desc){(uintptr_t)&ram->slots[index].status, 1, VRING_DESC_F_WRITE, 0};
  }
  return file;
}

static void open_disk(const char *path, int depth) {
  if (depth > RING_DEPTH || mode->command == TRIM) die("it takes no trims, and a depth of at most 42");
  size_t ram_bytes = sizeof *ram + depth * block_bytes;
  int ram_file = make_ram(ram_bytes, depth);
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
  server = socket(AF_UNIX, SOCK_STREAM, 0);
  if (connect(server, (struct sockaddr *)&address, sizeof address)) die(strerror(errno));

  uint64_t wanted = 1ull << VIRTIO_F_VERSION_1 | 1ull << F_PROTOCOL_FEATURES | 1ull << VIRTIO_BLK_F_FLUSH;
  uint64_t features = ask(GET_FEATURES) & wanted;
  ask(GET_PROTOCOL_FEATURES);
  tell_word(SET_PROTOCOL_FEATURES, -1, 0);
  tell(SET_OWNER, -1, 0, NULL);
  tell_word(SET_FEATURES, -1, features);
  tell(SET_MEM_TABLE, ram_file, 5, (uint64_t[]){1, (uintptr_t)ram, ram_bytes, (uintptr_t)ram, 0});
  tell_word(SET_VRING_NUM, -1, (uint64_t)RING_SIZE << 32);
  tell_word(SET_VRING_BASE, -1, 0);
  tell(SET_VRING_ADDR, -1, 5, (uint64_t[]){0, (uintptr_t)ring.desc, (uintptr_t)ring.used, (uintptr_t)ring.avail, 0});
  tell_word(SET_VRING_KICK, kick = eventfd(0, EFD_NONBLOCK), 0);
  tell_word(SET_VRING_CALL, call = eventfd(0, EFD_NONBLOCK), 0);
  tell_word(SET_VRING_ENABLE, -1, 1ull << 32);
  /* Its reply shows that all of the above is done. */
  ask(GET_FEATURES);
}

static void send_request(struct request *request, uint64_t offset) {
  int index = request - requests, type = mode->command == READ ? VIRTIO_BLK_T_IN : VIRTIO_BLK_T_OUT;
  if (mode->command == WRITE) memcpy(request->buffer, request->expected, block_bytes);
  ram->slots[index].header = (struct virtio_blk_outhdr){.type = type, .sector = offset / 512};
  ram->slots[index].status = VIRTIO_BLK_S_IOERR;
  ring.avail->ring[offered % RING_SIZE] = 3 * index;
  __atomic_store_n(&ring.avail->idx, ++offered, __ATOMIC_SEQ_CST);
}

static void await_replies(void) {
  if (kicked != offered && !(__atomic_load_n(&ring.used->flags, __ATOMIC_SEQ_CST) & VRING_USED_F_NO_NOTIFY))
    eventfd_write(kick, 1);
  kicked = offered;
  uint16_t used;
  while ((used = __atomic_load_n(&ring.used->idx, __ATOMIC_ACQUIRE)) == collected) {
    if (poll(&(struct pollfd){.fd = call, .events = POLLIN}, 1, PATIENCE_MS) == 0) die("no reply");
    eventfd_read(call, &(eventfd_t){0});
  }
  for (; collected != used; collected++) {
    uint32_t index = ring.used->ring[collected % RING_SIZE].id / 3;
    if (index >= RING_DEPTH || ram->slots[index].status != VIRTIO_BLK_S_OK) die("a request failed");
    note_reply(&requests[index]);
  }
}

static void close_disk(void) { close(server); }
