debian curl nghttp2-client nghttp2-server nghttp2-proxy redis-server redis-tools
