#include "addon.h"
#include <openssl/provider.h>

#define TAG_LENGTH 16
#define MAX_SAFE_INTEGER 9007199254740991.0

static const char *const CIPHER_NAMES[CIPHER_COUNT] = {"AES-128-GCM", "AES-256-GCM", "ChaCha20-Poly1305"};

static void take_functions(Cipher *cipher, const OSSL_DISPATCH *entry) {
  for (; entry->function_id != 0; entry++) {
    switch (entry->function_id) {
    case OSSL_FUNC_CIPHER_NEWCTX: cipher->new_context = OSSL_FUNC_cipher_newctx(entry); break;
    case OSSL_FUNC_CIPHER_FREECTX: cipher->free_context = OSSL_FUNC_cipher_freectx(entry); break;
    case OSSL_FUNC_CIPHER_ENCRYPT_INIT: cipher->encrypt_init = OSSL_FUNC_cipher_encrypt_init(entry); break;
    case OSSL_FUNC_CIPHER_DECRYPT_INIT: cipher->decrypt_init = OSSL_FUNC_cipher_decrypt_init(entry); break;
    case OSSL_FUNC_CIPHER_UPDATE: cipher->update = OSSL_FUNC_cipher_update(entry); break;
    case OSSL_FUNC_CIPHER_FINAL: cipher->final = OSSL_FUNC_cipher_final(entry); break;
    case OSSL_FUNC_CIPHER_GET_CTX_PARAMS: cipher->get_parameters = OSSL_FUNC_cipher_get_ctx_params(entry); break;
    }
  }
}

// EVP still chooses the provider, so OpenSSL's configuration holds.
static void load_cipher(Cipher *cipher, const char *name) {
  cipher->fetched = EVP_CIPHER_fetch(NULL, name, NULL);
  if (!cipher->fetched) return;
  const OSSL_PROVIDER *provider = EVP_CIPHER_get0_provider(cipher->fetched);
  cipher->provider_context = OSSL_PROVIDER_get0_provider_ctx(provider);
  int no_cache;
  const OSSL_ALGORITHM *all = OSSL_PROVIDER_query_operation(provider, OSSL_OP_CIPHER, &no_cache);
  size_t length = strlen(name);
  for (const OSSL_ALGORITHM *each = all; each && each->algorithm_names; each++) {
    const char *names = each->algorithm_names; // joined by colons
    if (strncmp(names, name, length) == 0 && (names[length] == ':' || names[length] == '\0')) {
      take_functions(cipher, each->implementation);
    }
  }
  if (all) OSSL_PROVIDER_unquery_operation(provider, OSSL_OP_CIPHER, all);
}

static bool is_usable(const Cipher *c) {
  return c->new_context && c->free_context && c->encrypt_init && c->decrypt_init && c->update && c->final &&
         c->get_parameters;
}

// createKey(cipher, key, iv)
napi_value create_key(napi_env env, napi_callback_info info) {
  napi_value args[3];
  State *state = get_arguments(env, info, 3, args);
  uint64_t index;
  Bytes key, iv;
  if (!get_integer(env, args[0], CIPHER_COUNT - 1, &index)) return range_error(env, "no such cipher");
  Cipher *cipher = &state->ciphers[index];
  if (!cipher->fetched) load_cipher(cipher, CIPHER_NAMES[index]);
  if (!is_usable(cipher)) return failure(env, "OpenSSL lacks this cipher");
  if (!get_bytes(env, args[1], &key) || key.length != (size_t)EVP_CIPHER_get_key_length(cipher->fetched) ||
      !get_bytes(env, args[2], &iv) || iv.length != IV_LENGTH) {
    return range_error(env, "the key or IV has the wrong length");
  }

  void *context = cipher->new_context(cipher->provider_context);
  bool keyed = context && cipher->encrypt_init(context, key.data, key.length, NULL, 0, NULL);
  uint32_t slot = keyed ? take_slot(state) : NO_SLOT;
  if (slot == NO_SLOT) {
    if (context) cipher->free_context(context);
    return failure(env, "cannot make a cipher context");
  }
  state->keys[slot].cipher = cipher;
  state->keys[slot].context = context;
  memcpy(state->keys[slot].iv, iv.data, IV_LENGTH);
  state->live++;
  return number(env, slot);
}

// seal or open(key, buffer, header, start, end, sequence): [header, start) is authenticated, [start, end) is the
// text, and the tag follows it.
static napi_value transform(napi_env env, napi_callback_info info, int sealing) {
  napi_value args[6];
  State *state = get_arguments(env, info, 6, args);
  Key *key = get_key(env, state, args[0]);
  if (!key || !key->cipher) return range_error(env, "no such key");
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

  const Cipher *cipher = key->cipher;
  void *context = key->context;
  unsigned char *text = buffer.data + start, *tag = buffer.data + end;
  size_t length = end - start, written;
  OSSL_PARAM tag_parameter[] = {OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, tag, TAG_LENGTH), OSSL_PARAM_END};
  bool ok = (sealing ? cipher->encrypt_init(context, NULL, 0, nonce, IV_LENGTH, NULL)
                     : cipher->decrypt_init(context, NULL, 0, nonce, IV_LENGTH, tag_parameter)) &&
            cipher->update(context, NULL, &written, start - header, buffer.data + header, start - header) &&
            cipher->update(context, text, &written, length, text, length) &&
            cipher->final(context, tag, &written, 0) && (!sealing || cipher->get_parameters(context, tag_parameter));
  // Neither text that failed authentication nor text that failed encryption may be left for the caller to use.
  if (!ok) OPENSSL_cleanse(text, length);
  if (sealing) return ok ? NULL : failure(env, "encryption failed");
  napi_value result = NULL;
  napi_get_boolean(env, ok, &result);
  return result;
}

napi_value seal_in_place(napi_env env, napi_callback_info info) { return transform(env, info, 1); }
napi_value open_in_place(napi_env env, napi_callback_info info) { return transform(env, info, 0); }
