#include "addon.h"
#include <stdlib.h>

uint32_t take_slot(State *state) {
  uint32_t slot = state->first_free;
  if (slot != NO_SLOT) {
    state->first_free = state->keys[slot].next_free;
    return slot;
  }
  if (state->used == state->capacity) {
    if (state->capacity > NO_SLOT / 4) return NO_SLOT;
    uint32_t capacity = state->capacity ? state->capacity * 2 : 64;
    Key *keys = OPENSSL_clear_realloc(state->keys, state->capacity * sizeof(Key), capacity * sizeof(Key));
    if (!keys) return NO_SLOT;
    state->keys = keys;
    state->capacity = capacity;
  }
  return state->used++;
}

static void free_context(Key *key) {
  if (key->context && key->cipher) key->cipher->free_context(key->context);
  else EVP_PKEY_free(key->context);
}

// destroyKey(key)
static napi_value destroy_key(napi_env env, napi_callback_info info) {
  napi_value argument;
  State *state = get_arguments(env, info, 1, &argument);
  Key *key = get_key(env, state, argument);
  if (!key) return range_error(env, "no such key");
  free_context(key);
  OPENSSL_cleanse(key->iv, IV_LENGTH);
  key->context = NULL;
  key->next_free = state->first_free;
  state->first_free = (uint32_t)(key - state->keys);
  if (key->cipher) state->live--;
  return NULL;
}

static napi_value live_keys(napi_env env, napi_callback_info info) {
  return number(env, get_arguments(env, info, 0, NULL)->live);
}

static void free_state(napi_env env, void *data, void *hint) {
  (void)env;
  (void)hint;
  State *state = data;
  for (uint32_t slot = 0; slot < state->used; slot++) free_context(&state->keys[slot]);
  for (int i = 0; i < CIPHER_COUNT; i++) EVP_CIPHER_free(state->ciphers[i].fetched);
  for (int i = 0; i < HASH_COUNT; i++) EVP_MAC_CTX_free(state->hmacs[i]);
  for (int i = 0; i < EXCHANGE_COUNT; i++) {
    EVP_PKEY_CTX_free(state->generators[i]);
    EVP_PKEY_CTX_free(state->importers[i]);
  }
  OPENSSL_clear_free(state->keys, state->capacity * sizeof(Key));
  free(state);
}

NAPI_MODULE_INIT() {
  State *state = calloc(1, sizeof(State));
  if (!state) return failure(env, "out of memory");
  state->first_free = NO_SLOT;
  napi_set_instance_data(env, state, free_state, NULL);
#define EXPORT(name, function) {name, NULL, function, NULL, NULL, NULL, napi_enumerable, state}
  const napi_property_descriptor functions[] = {
      EXPORT("createKey", create_key),
      EXPORT("destroyKey", destroy_key),
      EXPORT("liveKeys", live_keys),
      EXPORT("seal", seal_in_place),
      EXPORT("open", open_in_place),
      EXPORT("hmac", hmac),
      EXPORT("createShare", create_share),
      EXPORT("finishShare", finish_share),
      EXPORT("encapsulate", encapsulate),
      EXPORT("originalDestination", original_destination),
      EXPORT("releaseFreeMemory", release_free_memory),
  };
  napi_define_properties(env, exports, sizeof functions / sizeof functions[0], functions);
  return exports;
}
