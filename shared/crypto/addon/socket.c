#include "addon.h"
#include <arpa/inet.h>
#include <errno.h>
#include <netinet/in.h>
#include <sys/socket.h>

// originalDestination(fd)
napi_value original_destination(napi_env env, napi_callback_info info) {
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
