// X25519 and ML-KEM-768. A private key never reaches JavaScript, and is wiped as soon as it is destroyed.
#include "addon.h"
#include <openssl/err.h>

#define SECRET_LENGTH 32
enum { X25519, ML_KEM };
static const char *const EXCHANGE_NAMES[EXCHANGE_COUNT] = {"X25519", "ML-KEM-768"};

// Node would report errors left in OpenSSL's queue as those of its own next call.
static napi_value verdict(napi_env env, bool ok) {
  if (!ok) ERR_clear_error();
  napi_value result = NULL;
  napi_get_boolean(env, ok, &result);
  return result;
}

static EVP_PKEY_CTX *kept_context(EVP_PKEY_CTX **kept, int kind, int (*init)(EVP_PKEY_CTX *)) {
  if (*kept) return *kept;
  EVP_PKEY_CTX *context = EVP_PKEY_CTX_new_from_name(NULL, EXCHANGE_NAMES[kind], NULL);
  if (context && init(context) > 0) *kept = context;
  else EVP_PKEY_CTX_free(context);
  return *kept;
}

// OpenSSL checks the length, and ML-KEM's coefficients.
static EVP_PKEY *import_public_key(State *state, int kind, Bytes bytes) {
  EVP_PKEY_CTX *context = kept_context(&state->importers[kind], kind, EVP_PKEY_fromdata_init);
  OSSL_PARAM parameters[] = {OSSL_PARAM_octet_string(OSSL_PKEY_PARAM_PUB_KEY, bytes.data, bytes.length), OSSL_PARAM_END};
  EVP_PKEY *key = NULL;
  return context && bytes.length > 0 && EVP_PKEY_fromdata(context, &key, EVP_PKEY_PUBLIC_KEY, parameters) > 0 ? key : NULL;
}

// createShare(kind, publicKey): fills publicKey, which must have the right length, and returns a key for finishShare.
napi_value create_share(napi_env env, napi_callback_info info) {
  napi_value args[2];
  State *state = get_arguments(env, info, 2, args);
  uint64_t kind;
  Bytes out;
  if (!get_integer(env, args[0], EXCHANGE_COUNT - 1, &kind)) return range_error(env, "no such key exchange");
  if (!get_bytes(env, args[1], &out) || out.length != (kind == X25519 ? 32 : 1184)) {
    return range_error(env, "the public key has the wrong length");
  }
  EVP_PKEY_CTX *context = kept_context(&state->generators[kind], (int)kind, EVP_PKEY_keygen_init);
  EVP_PKEY *key = NULL;
  size_t length = out.length;
  bool made =
      context && EVP_PKEY_keygen(context, &key) > 0 && EVP_PKEY_get_raw_public_key(key, out.data, &length) > 0;
  uint32_t slot = made && length == out.length ? take_slot(state) : NO_SLOT;
  if (slot == NO_SLOT) {
    EVP_PKEY_free(key);
    ERR_clear_error();
    return failure(env, "cannot make a key share");
  }
  state->keys[slot].cipher = NULL;
  state->keys[slot].context = key;
  return number(env, slot);
}

// finishShare(key, answer, secret): false if the answer is invalid. For X25519 that includes an all-zero result.
napi_value finish_share(napi_env env, napi_callback_info info) {
  napi_value args[3];
  State *state = get_arguments(env, info, 3, args);
  Key *key = get_key(env, state, args[0]);
  if (!key || key->cipher) return range_error(env, "no such key");
  Bytes answer, secret;
  if (!get_bytes(env, args[1], &answer) || !get_bytes(env, args[2], &secret) || secret.length != SECRET_LENGTH) {
    return range_error(env, "the secret has the wrong length");
  }

  EVP_PKEY_CTX *context = EVP_PKEY_CTX_new_from_pkey(NULL, key->context, NULL);
  size_t length = SECRET_LENGTH;
  bool ok;
  if (EVP_PKEY_get_id(key->context) == EVP_PKEY_X25519) {
    // Any 32 bytes are a public key, so there is nothing for OpenSSL to validate first.
    EVP_PKEY *peer = import_public_key(state, X25519, answer);
    ok = context && peer && EVP_PKEY_derive_init(context) > 0 && EVP_PKEY_derive_set_peer_ex(context, peer, 0) > 0 &&
         EVP_PKEY_derive(context, secret.data, &length) > 0;
    EVP_PKEY_free(peer);
  } else {
    ok = context && answer.length > 0 && EVP_PKEY_decapsulate_init(context, NULL) > 0 &&
         EVP_PKEY_decapsulate(context, secret.data, &length, answer.data, answer.length) > 0;
  }
  EVP_PKEY_CTX_free(context);
  return verdict(env, ok && length == SECRET_LENGTH);
}

// encapsulate(publicKey, ciphertext, secret): ML-KEM's answer. False if the public key is invalid.
napi_value encapsulate(napi_env env, napi_callback_info info) {
  napi_value args[3];
  State *state = get_arguments(env, info, 3, args);
  Bytes offer, ciphertext, secret;
  if (!get_bytes(env, args[0], &offer) || !get_bytes(env, args[1], &ciphertext) || ciphertext.length != 1088 ||
      !get_bytes(env, args[2], &secret) || secret.length != SECRET_LENGTH) {
    return range_error(env, "the ciphertext or the secret has the wrong length");
  }
  EVP_PKEY *peer = import_public_key(state, ML_KEM, offer);
  EVP_PKEY_CTX *context = peer ? EVP_PKEY_CTX_new_from_pkey(NULL, peer, NULL) : NULL;
  bool ok = context && EVP_PKEY_encapsulate_init(context, NULL) > 0 &&
            EVP_PKEY_encapsulate(context, ciphertext.data, &ciphertext.length, secret.data, &secret.length) > 0;
  EVP_PKEY_CTX_free(context);
  EVP_PKEY_free(peer);
  return verdict(env, ok);
}
