# The test cluster's programs. Building them takes about 12 minutes on 2 cores.
debian etcd-server containerd runc containernetworking-plugins iptables iproute2 conntrack busybox-static tcpdump openssl

version=1.34.4 # newer kubelets want containerd 2 and cgroup v2
if [ ! -x "$bin/kubelet" ]; then
  go mod init cluster
  go mod edit -require "k8s.io/kubernetes@v$version"
  # Kubernetes names its own libraries at v0.0.0; point each at its published release.
  gomod=$(go mod download -json "k8s.io/kubernetes@v$version" | sed -n 's/.*"GoMod": "\(.*\)",/\1/p')
  for module in $(awk '/=> .\/staging/ {print $1}' "$gomod"); do
    go mod edit -replace "$module=$module@v0.${version#1.}"
  done
  for program in kube-apiserver kube-controller-manager kube-scheduler kube-proxy kubectl kubelet; do
    go mod edit -tool "k8s.io/kubernetes/cmd/$program"
  done
  go mod tidy
  stamp=k8s.io/component-base/version
  go build -ldflags "-s -w -X $stamp.gitVersion=v$version -X $stamp.gitMajor=1 -X $stamp.gitMinor=34" -o "$bin/" tool
fi
