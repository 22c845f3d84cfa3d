# Two leaves and two spines. The path through spine2 carries three times as much as that through spine1.
#
#                     100G  spine1  100G
#   client -- leaf1 <                    > leaf2 -- server
#                     300G  spine2  300G
#
# containerlab has not run this file. docs/how-to/run-in-a-container.md says what has.
name: weir

topology:
  defaults:
    kind: linux
    image: localhost/weir:0.1.0
    image-pull-policy: Never

  nodes:
    leaf1:
      binds:
        - leaf1.toml:/etc/weir/weir.toml:ro
      exec:
        - ip address add 10.1.0.1/24 dev eth3
    leaf2:
      binds:
        - leaf2.toml:/etc/weir/weir.toml:ro
      exec:
        - ip address add 10.2.0.1/24 dev eth3
    spine1:
      binds:
        - spine1.toml:/etc/weir/weir.toml:ro
    spine2:
      binds:
        - spine2.toml:/etc/weir/weir.toml:ro

    # The hosts use only the image's BusyBox. Their default route stays on the management network.
    client:
      entrypoint: sleep
      cmd: infinity
      exec:
        - ip address add 10.1.0.2/24 dev eth1
        - ip route add 10.2.0.0/24 via 10.1.0.1
    server:
      entrypoint: sleep
      cmd: infinity
      exec:
        - ip address add 10.2.0.2/24 dev eth1
        - ip route add 10.1.0.0/24 via 10.2.0.1

  links:
    - endpoints: ["leaf1:eth1", "spine1:eth1"]
    - endpoints: ["leaf1:eth2", "spine2:eth1"]
    - endpoints: ["leaf2:eth1", "spine1:eth2"]
    - endpoints: ["leaf2:eth2", "spine2:eth2"]
    - endpoints: ["client:eth1", "leaf1:eth3"]
    - endpoints: ["server:eth1", "leaf2:eth3"]
