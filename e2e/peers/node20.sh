# The oldest Node that Postern supports, with the npm that the machine has.
[ -x "$cache/node20/bin/node" ] || {
  tar xzf "$(npm pack --silent "node-linux-$(node -p process.arch)@20")"
  rm -rf "$cache/node20"; mv package "$cache/node20"
}
