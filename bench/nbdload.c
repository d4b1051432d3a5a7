/* The benchmarks' client for NBD: see load.h. The address is a URI, and libnbd does the protocol. */
#include "load.h"

#include <libnbd.h>

static struct nbd_handle *nbd;

static void open_disk(const char *uri, int depth) {
  for (int index = 0; index < depth && mode->command == READ; index++) requests[index].buffer = malloc(block_bytes);
  nbd = nbd_create();
  if (nbd_connect_uri(nbd, uri) < 0) die(nbd_get_error());
}

static int on_reply(void *request, int *error) {
  if (*error) die(strerror(*error));
  note_reply(request);
  return 1;
}

static void send_request(struct request *request, uint64_t offset) {
  nbd_completion_callback done = {.callback = on_reply, .user_data = request};
  int64_t cookie = mode->command == READ    ? nbd_aio_pread(nbd, request->buffer, block_bytes, offset, done, 0)
                   : mode->command == WRITE ? nbd_aio_pwrite(nbd, request->expected, block_bytes, offset, done, 0)
                                            : nbd_aio_trim(nbd, block_bytes, offset, done, 0);
  if (cookie < 0) die(nbd_get_error());
}

static void await_replies(void) {
  int outcome = nbd_poll(nbd, PATIENCE_MS);
  if (outcome == 0 || (outcome < 0 && nbd_get_errno() != EINTR)) die(outcome ? nbd_get_error() : "no reply");
}

static void close_disk(void) { nbd_shutdown(nbd, 0); }
