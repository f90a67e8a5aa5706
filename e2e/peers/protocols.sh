debian curl nghttp2-client nghttp2-server redis-server redis-tools
