// What Node cannot do cheaply, or at all: AEAD in place and HMAC, both with kept contexts, and SO_ORIGINAL_DST.
// It links against the OpenSSL that Node exports, trusts no argument, and knows nothing of TLS.
#define NAPI_VERSION 8
#include <arpa/inet.h>
#include <errno.h>
#include <limits.h>
#include <netinet/in.h>
#include <node_api.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/params.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#define IV_LENGTH 12
#define TAG_LENGTH 16
#define MAX_SAFE_INTEGER 9007199254740991.0
#define NO_SLOT UINT32_MAX
#define CIPHER_COUNT 3
#define HASH_COUNT 3

static const char *const CIPHER_NAMES[CIPHER_COUNT] = {"AES-128-GCM", "AES-256-GCM", "ChaCha20-Poly1305"};
static const char *const HASH_NAMES[HASH_COUNT] = {"SHA256", "SHA384", "SHA512"};

// JavaScript holds a key as an index into this table, so it can never hand us a pointer.
typedef struct {
  EVP_CIPHER_CTX *context; // NULL while the slot is free
  unsigned char iv[IV_LENGTH];
  uint32_t next_free;
} Key;

// One for each thread that loads the addon.
typedef struct {
  Key *keys;
  uint32_t used, capacity, live, first_free;
  EVP_CIPHER *ciphers[CIPHER_COUNT];
  EVP_MAC_CTX *hmacs[HASH_COUNT];
} State;

typedef struct {
  unsigned char *data;
  size_t length;
} Bytes;

static napi_value range_error(napi_env env, const char *message) {
  napi_throw_range_error(env, NULL, message);
  return NULL;
}

static napi_value failure(napi_env env, const char *message) {
  napi_throw_error(env, NULL, message);
  return NULL;
}

// Missing arguments read as undefined, which every getter below refuses.
static State *get_arguments(napi_env env, napi_callback_info info, size_t count, napi_value *values) {
  void *state = NULL;
  napi_get_cb_info(env, info, &count, values, NULL, &state);
  return state;
}

static bool get_integer(napi_env env, napi_value value, double max, uint64_t *result) {
  double number;
  if (napi_get_value_double(env, value, &number) != napi_ok || !(number >= 0 && number <= max)) return false;
  *result = (uint64_t)number;
  return (double)*result == number;
}

static bool get_bytes(napi_env env, napi_value value, Bytes *bytes) {
  bool is_buffer = false;
  return napi_is_buffer(env, value, &is_buffer) == napi_ok && is_buffer &&
         napi_get_buffer_info(env, value, (void **)&bytes->data, &bytes->length) == napi_ok;
}

static Key *get_key(napi_env env, State *state, napi_value value) {
  uint64_t slot;
  if (!get_integer(env, value, UINT32_MAX, &slot) || slot >= state->used) return NULL;
  return state->keys[slot].context ? &state->keys[slot] : NULL;
}

static napi_value number(napi_env env, uint32_t value) {
  napi_value result = NULL;
  napi_create_uint32(env, value, &result);
  return result;
}

static uint32_t take_slot(State *state) {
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

// createKey(cipher, key, iv)
static napi_value create_key(napi_env env, napi_callback_info info) {
  napi_value args[3];
  State *state = get_arguments(env, info, 3, args);
  uint64_t index;
  Bytes key, iv;
  if (!get_integer(env, args[0], CIPHER_COUNT - 1, &index)) return range_error(env, "no such cipher");
  if (!state->ciphers[index]) state->ciphers[index] = EVP_CIPHER_fetch(NULL, CIPHER_NAMES[index], NULL);
  EVP_CIPHER *cipher = state->ciphers[index];
  if (!cipher) return failure(env, "OpenSSL lacks this cipher");
  if (!get_bytes(env, args[1], &key) || key.length != (size_t)EVP_CIPHER_get_key_length(cipher) ||
      !get_bytes(env, args[2], &iv) || iv.length != IV_LENGTH) {
    return range_error(env, "the key or IV has the wrong length");
  }

  EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
  uint32_t slot = context && EVP_CipherInit_ex2(context, cipher, key.data, NULL, 1, NULL) ? take_slot(state) : NO_SLOT;
  if (slot == NO_SLOT) {
    EVP_CIPHER_CTX_free(context);
    return failure(env, "cannot make a cipher context");
  }
  state->keys[slot].context = context;
  memcpy(state->keys[slot].iv, iv.data, IV_LENGTH);
  state->live++;
  return number(env, slot);
}

// destroyKey(key)
static napi_value destroy_key(napi_env env, napi_callback_info info) {
  napi_value argument;
  State *state = get_arguments(env, info, 1, &argument);
  Key *key = get_key(env, state, argument);
  if (!key) return range_error(env, "no such key");
  EVP_CIPHER_CTX_free(key->context);
  OPENSSL_cleanse(key->iv, IV_LENGTH);
  key->context = NULL;
  key->next_free = state->first_free;
  state->first_free = (uint32_t)(key - state->keys);
  state->live--;
  return NULL;
}

static napi_value live_keys(napi_env env, napi_callback_info info) {
  return number(env, get_arguments(env, info, 0, NULL)->live);
}

// seal or open(key, buffer, header, start, end, sequence): [header, start) is authenticated, [start, end) is the
// text, and the tag follows it.
static napi_value transform(napi_env env, napi_callback_info info, int sealing) {
  napi_value args[6];
  State *state = get_arguments(env, info, 6, args);
  Key *key = get_key(env, state, args[0]);
  if (!key) return range_error(env, "no such key");
  Bytes buffer;
  uint64_t header, start, end, sequence;
  if (!get_bytes(env, args[1], &buffer) || !get_integer(env, args[2], INT_MAX, &header) ||
      !get_integer(env, args[3], INT_MAX, &start) || !get_integer(env, args[4], INT_MAX, &end) ||
      !get_integer(env, args[5], MAX_SAFE_INTEGER, &sequence) || header > start || start > end ||
      end + TAG_LENGTH > buffer.length) {
    return range_error(env, "an offset or the sequence number is out of range");
  }

  unsigned char nonce[IV_LENGTH];
  memcpy(nonce, key->iv, IV_LENGTH);
  for (int i = 0; i < 8; i++) nonce[IV_LENGTH - 1 - i] ^= (unsigned char)(sequence >> (8 * i));

  EVP_CIPHER_CTX *context = key->context;
  unsigned char *text = buffer.data + start, *tag = buffer.data + end;
  int length = (int)(end - start), written;
  bool ok = EVP_CipherInit_ex2(context, NULL, NULL, nonce, sealing, NULL) &&
            EVP_CipherUpdate(context, NULL, &written, buffer.data + header, (int)(start - header)) &&
            EVP_CipherUpdate(context, text, &written, text, length) &&
            (sealing || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TAG_LENGTH, tag) > 0) &&
            EVP_CipherFinal_ex(context, tag, &written) &&
            (!sealing || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, TAG_LENGTH, tag) > 0);
  // Neither text that failed authentication nor text that failed encryption may be left for the caller to use.
  if (!ok) OPENSSL_cleanse(text, (size_t)length);
  if (sealing) return ok ? NULL : failure(env, "encryption failed");
  napi_value result = NULL;
  napi_get_boolean(env, ok, &result);
  return result;
}

static napi_value seal_in_place(napi_env env, napi_callback_info info) { return transform(env, info, 1); }
static napi_value open_in_place(napi_env env, napi_callback_info info) { return transform(env, info, 0); }

static EVP_MAC_CTX *new_hmac(const char *hash) {
  EVP_MAC *mac = EVP_MAC_fetch(NULL, "HMAC", NULL);
  EVP_MAC_CTX *context = mac ? EVP_MAC_CTX_new(mac) : NULL;
  EVP_MAC_free(mac);
  const OSSL_PARAM parameters[] = {OSSL_PARAM_construct_utf8_string("digest", (char *)hash, 0), OSSL_PARAM_END};
  if (context && EVP_MAC_CTX_set_params(context, parameters)) return context;
  EVP_MAC_CTX_free(context);
  return NULL;
}

// hmac(hash, buffer, keyEnd, dataEnd): the key is [0, keyEnd) and the data follows it. The result is written at 0.
static napi_value hmac(napi_env env, napi_callback_info info) {
  napi_value args[4];
  State *state = get_arguments(env, info, 4, args);
  uint64_t index, key_end, data_end;
  Bytes buffer;
  if (!get_integer(env, args[0], HASH_COUNT - 1, &index)) return range_error(env, "no such hash");
  if (!get_bytes(env, args[1], &buffer) || !get_integer(env, args[2], INT_MAX, &key_end) ||
      !get_integer(env, args[3], INT_MAX, &data_end) || key_end > data_end || data_end > buffer.length ||
      buffer.length < EVP_MAX_MD_SIZE) {
    return range_error(env, "an offset is out of range");
  }
  if (!state->hmacs[index]) state->hmacs[index] = new_hmac(HASH_NAMES[index]);
  EVP_MAC_CTX *context = state->hmacs[index];
  size_t written;
  // The second init takes the key out of the kept context.
  bool ok = context && EVP_MAC_init(context, buffer.data, key_end, NULL) &&
            EVP_MAC_update(context, buffer.data + key_end, data_end - key_end) &&
            EVP_MAC_final(context, buffer.data, &written, EVP_MAX_MD_SIZE) &&
            EVP_MAC_init(context, (const unsigned char *)"", 1, NULL);
  return ok ? NULL : failure(env, "HMAC failed");
}

// originalDestination(fd)
static napi_value original_destination(napi_env env, napi_callback_info info) {
  napi_value argument;
  get_arguments(env, info, 1, &argument);
  uint64_t fd;
  if (!get_integer(env, argument, INT_MAX, &fd)) return range_error(env, "not a file descriptor");
#ifdef __linux__
  // SO_ORIGINAL_DST and IP6T_SO_ORIGINAL_DST. The kernel's headers, which name them, are not always installed.
  const int original_dst = 80;
  union {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
  } address;
  socklen_t size = sizeof address;
  if (getsockname((int)fd, &address.any, &size) != 0) return failure(env, strerror(errno));
  if (address.any.sa_family != AF_INET && address.any.sa_family != AF_INET6) return failure(env, "not an IP socket");
  // An IPv4 client of a dual-stack listener is tracked as IPv4.
  bool v6 = address.any.sa_family == AF_INET6 && !IN6_IS_ADDR_V4MAPPED(&address.v6.sin6_addr);
  size = v6 ? sizeof address.v6 : sizeof address.v4;
  if (getsockopt((int)fd, v6 ? IPPROTO_IPV6 : IPPROTO_IP, original_dst, &address, &size) != 0) {
    return errno == ENOENT || errno == ENOPROTOOPT ? NULL : failure(env, strerror(errno));
  }

  char text[INET6_ADDRSTRLEN];
  const void *host = v6 ? (const void *)&address.v6.sin6_addr : (const void *)&address.v4.sin_addr;
  napi_value result, name;
  if (!inet_ntop(v6 ? AF_INET6 : AF_INET, host, text, sizeof text) || napi_create_object(env, &result) != napi_ok ||
      napi_create_string_latin1(env, text, NAPI_AUTO_LENGTH, &name) != napi_ok) {
    return failure(env, "cannot report the address");
  }
  napi_set_named_property(env, result, "address", name);
  napi_set_named_property(env, result, "port", number(env, ntohs(v6 ? address.v6.sin6_port : address.v4.sin_port)));
  return result;
#else
  return failure(env, "SO_ORIGINAL_DST needs Linux");
#endif
}

static void free_state(napi_env env, void *data, void *hint) {
  (void)env;
  (void)hint;
  State *state = data;
  for (uint32_t slot = 0; slot < state->used; slot++) EVP_CIPHER_CTX_free(state->keys[slot].context);
  for (int i = 0; i < CIPHER_COUNT; i++) EVP_CIPHER_free(state->ciphers[i]);
  for (int i = 0; i < HASH_COUNT; i++) EVP_MAC_CTX_free(state->hmacs[i]);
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
      EXPORT("originalDestination", original_destination),
  };
  napi_define_properties(env, exports, sizeof functions / sizeof functions[0], functions);
  return exports;
}
