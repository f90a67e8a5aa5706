// What Node cannot do cheaply, or at all: AEAD in place, HMAC and key exchange with kept contexts, SO_ORIGINAL_DST and
// malloc_trim. It links against the OpenSSL that Node exports, trusts no argument, and knows nothing of TLS.
#pragma once
#define NAPI_VERSION 8
#include <limits.h>
#include <node_api.h>
#include <openssl/core_dispatch.h>
#include <openssl/core_names.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/params.h>
#include <string.h>

#define IV_LENGTH 12
#define NO_SLOT UINT32_MAX
#define CIPHER_COUNT 3
#define HASH_COUNT 3
#define EXCHANGE_COUNT 2

// A cipher's functions in its OpenSSL provider (provider-cipher(7)). EVP calls the same ones, but looks parameters up
// by name around them, which costs more than encrypting a small record.
typedef struct {
  EVP_CIPHER *fetched; // keeps the provider loaded
  void *provider_context;
  OSSL_FUNC_cipher_newctx_fn *new_context;
  OSSL_FUNC_cipher_freectx_fn *free_context;
  OSSL_FUNC_cipher_encrypt_init_fn *encrypt_init;
  OSSL_FUNC_cipher_decrypt_init_fn *decrypt_init;
  OSSL_FUNC_cipher_update_fn *update;
  OSSL_FUNC_cipher_final_fn *final;
  OSSL_FUNC_cipher_get_ctx_params_fn *get_parameters;
} Cipher;

// JavaScript holds a key as an index into this table, so it can never hand us a pointer.
typedef struct {
  const Cipher *cipher; // NULL for a key share, whose context is an EVP_PKEY
  void *context; // NULL while the slot is free
  unsigned char iv[IV_LENGTH];
  uint32_t next_free;
} Key;

// One for each thread that loads the addon.
typedef struct {
  Key *keys;
  uint32_t used, capacity, first_free;
  uint32_t live; // cipher keys only
  Cipher ciphers[CIPHER_COUNT];
  EVP_MAC_CTX *hmacs[HASH_COUNT];
  EVP_PKEY_CTX *generators[EXCHANGE_COUNT], *importers[EXCHANGE_COUNT];
} State;

typedef struct {
  unsigned char *data;
  size_t length;
} Bytes;

static inline napi_value range_error(napi_env env, const char *message) {
  napi_throw_range_error(env, NULL, message);
  return NULL;
}

static inline napi_value failure(napi_env env, const char *message) {
  napi_throw_error(env, NULL, message);
  return NULL;
}

// Missing arguments read as undefined, which every getter below refuses.
static inline State *get_arguments(napi_env env, napi_callback_info info, size_t count, napi_value *values) {
  void *state = NULL;
  napi_get_cb_info(env, info, &count, values, NULL, &state);
  return state;
}

static inline bool get_integer(napi_env env, napi_value value, double max, uint64_t *result) {
  double number;
  if (napi_get_value_double(env, value, &number) != napi_ok || !(number >= 0 && number <= max)) return false;
  *result = (uint64_t)number;
  return (double)*result == number;
}

static inline bool get_bytes(napi_env env, napi_value value, Bytes *bytes) {
  bool is_buffer = false;
  return napi_is_buffer(env, value, &is_buffer) == napi_ok && is_buffer &&
         napi_get_buffer_info(env, value, (void **)&bytes->data, &bytes->length) == napi_ok;
}

static inline Key *get_key(napi_env env, State *state, napi_value value) {
  uint64_t slot;
  if (!get_integer(env, value, UINT32_MAX, &slot) || slot >= state->used) return NULL;
  return state->keys[slot].context ? &state->keys[slot] : NULL;
}

static inline napi_value number(napi_env env, uint32_t value) {
  napi_value result = NULL;
  napi_create_uint32(env, value, &result);
  return result;
}

uint32_t take_slot(State *state);

napi_value create_key(napi_env env, napi_callback_info info);
napi_value seal_in_place(napi_env env, napi_callback_info info);
napi_value open_in_place(napi_env env, napi_callback_info info);
napi_value hmac(napi_env env, napi_callback_info info);
napi_value create_share(napi_env env, napi_callback_info info);
napi_value finish_share(napi_env env, napi_callback_info info);
napi_value encapsulate(napi_env env, napi_callback_info info);
napi_value original_destination(napi_env env, napi_callback_info info);
napi_value release_free_memory(napi_env env, napi_callback_info info);
