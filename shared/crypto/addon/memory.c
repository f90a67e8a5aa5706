#include "addon.h"
#ifdef __GLIBC__
#include <malloc.h>
#endif

// releaseFreeMemory(): gives the kernel the free pages inside malloc's heaps, which glibc would otherwise keep.
napi_value release_free_memory(napi_env env, napi_callback_info info) {
  (void)env;
  (void)info;
#ifdef __GLIBC__
  malloc_trim(0);
#endif
  return NULL;
}
