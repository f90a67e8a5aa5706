#include "addon.h"

static const char *const HASH_NAMES[HASH_COUNT] = {"SHA256", "SHA384", "SHA512"};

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
// The kept context holds the key until the next call with that hash.
napi_value hmac(napi_env env, napi_callback_info info) {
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
  bool ok = context && EVP_MAC_init(context, buffer.data, key_end, NULL) &&
            EVP_MAC_update(context, buffer.data + key_end, data_end - key_end) &&
            EVP_MAC_final(context, buffer.data, &written, EVP_MAX_MD_SIZE);
  return ok ? NULL : failure(env, "HMAC failed");
}
