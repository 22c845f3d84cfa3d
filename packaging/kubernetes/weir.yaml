# Weir on every node, spreading the node's traffic over two unnumbered uplinks.
# No cluster has run this file. docs/how-to/run-in-a-container.md says what has.
apiVersion: v1
kind: Namespace
metadata:
  name: weir
  labels:
    # The baseline policy forbids the host's network, its paths and these capabilities.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: weir
  namespace: weir
data:
  # A node takes the key NODE.toml if there is one with its name, and otherwise this one.
  # In either, @ADDRESS@ becomes the node's IPv4 address, and @ASN@ an AS that is made from it.
  weir.toml: |
    [router]
    asn = @ASN@
    id = "@ADDRESS@"
    announce = ["@ADDRESS@/32"]
    pin-dir = "/pins"

    # List only the uplinks. Packets forwarded between ports bypass kube-proxy and network policies.
    [forwarding]
    interfaces = ["eth1", "eth2"]

    [kernel]
    source = ["@ADDRESS@"]
    # /proc/sys is read-only in the pod. The node gets its sysctls from 90-weir.conf.
    manage-sysctls = false

    [group.leaves]
    remote-asn = "external"
    default-bandwidth = "link"
    export = "own-prefixes"

    [[neighbor]]
    interface = "eth1"
    group = "leaves"

    [[neighbor]]
    interface = "eth2"
    group = "leaves"

    # A node should not carry traffic between leaves.
    [[policy.own-prefixes]]
    match.as-path = "^$"

  configure.sh: |
    set -eu
    template=/templates/$NODE_NAME.toml
    [ -e "$template" ] || template=/templates/weir.toml
    asn=
    case $NODE_ADDRESS in
    *:*)
        if grep -qE '@(ADDRESS|ASN)@' "$template"; then
            echo "$NODE_ADDRESS is not IPv4; give $NODE_NAME.toml an id and an asn of its own" >&2
            exit 1
        fi ;;
    *)
        # A private AS, which differs for any two addresses of one /8.
        set -- $(echo "$NODE_ADDRESS" | tr . ' ')
        asn=$((4200000000 + ($2 << 16) + ($3 << 8) + $4)) ;;
    esac
    sed "s/@ADDRESS@/$NODE_ADDRESS/g; s/@ASN@/$asn/g" "$template" > /etc/weir/weir.toml
    weir check > /dev/null
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: weir
  namespace: weir
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: weir
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      # A node can have only one agent, so the old pod must go before the new one starts.
      maxSurge: 0
      maxUnavailable: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: weir
    spec:
      hostNetwork: true
      automountServiceAccountToken: false
      priorityClassName: system-node-critical
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      securityContext:
        # Kubernetes gives added capabilities only to root.
        runAsUser: 0
        runAsGroup: 0
        # Some runtimes' default profiles refuse bpf(2) without CAP_SYS_ADMIN.
        seccompProfile:
          type: Unconfined
      initContainers:
        - name: configure
          image: localhost/weir:0.1.0
          command: [sh, /templates/configure.sh]
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
            - name: NODE_ADDRESS
              valueFrom:
                fieldRef:
                  fieldPath: status.hostIP
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: templates, mountPath: /templates, readOnly: true}
            - {name: config, mountPath: /etc/weir}
      containers:
        - name: weir
          image: localhost/weir:0.1.0
          args: [run, --allow-absent]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [BPF, NET_ADMIN, NET_BIND_SERVICE, NET_RAW, PERFMON]
          # Memory has no limit, because the tables grow with the routes.
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
          # An update goes on to the next node only when this one's restart is over.
          readinessProbe:
            exec:
              command: [sh, -c, 'weir show counters --json | grep -q ''"restarting": false''']
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            exec:
              command: [weir, show, counters]
            initialDelaySeconds: 60
            periodSeconds: 20
            timeoutSeconds: 10
          volumeMounts:
            - {name: config, mountPath: /etc/weir, readOnly: true}
            - {name: state, mountPath: /run/weir}
            # containerd's default AppArmor profile forbids writing below /sys/fs/bpf.
            - {name: pins, mountPath: /pins}
      volumes:
        - name: templates
          configMap:
            name: weir
        - name: config
          emptyDir: {}
        # These two outlast the pod, so that the node forwards while the pod is replaced.
        - name: state
          hostPath:
            path: /run/weir
            type: DirectoryOrCreate
        - name: pins
          hostPath:
            path: /sys/fs/bpf/weir
            type: DirectoryOrCreate
