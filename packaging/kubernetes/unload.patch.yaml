# A patch for the DaemonSet, with which each pod takes Weir's programs and routes off its node.
# No cluster has run this file. docs/how-to/run-in-a-container.md says how to apply it.
spec:
  template:
    spec:
      containers:
        - name: weir
          command: [sh, -ec]
          args: ['weir unload --config /etc/weir/weir.toml; trap "exit 0" TERM; sleep infinity & wait']
          readinessProbe:
            exec:
              command: [pidof, sleep]
          livenessProbe: null
