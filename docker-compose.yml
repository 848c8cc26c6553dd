# A server and four agents over mutual TLS. The results land in ./results.
x-starfed: &starfed
  image: starfed:local
  pull_policy: never
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Docker passes the client's proxy settings into containers, and no proxy knows this name.
  environment: {no_proxy: server, NO_PROXY: server}

# The server lingers for an agent that is late, and one that is later still gives up, so `up` always ends.
x-agent: &agent
  <<: *starfed
  depends_on:
    server: {condition: service_started}

services:
  # Writes each machine's data, job and certificates into a volume of its own.
  prepare:
    <<: *starfed
    build: .
    pull_policy: build
    command: [demo, --cluster-for, server, --out, /cluster]
    network_mode: none
    volumes:
      - server:/cluster/server
      - north:/cluster/north
      - east:/cluster/east
      - south:/cluster/south
      - west:/cluster/west

  # The folder on the host is not the image's user's. This opens it to the server, and is the one step run as root.
  results:
    <<: *starfed
    user: "0"
    cap_add: [FOWNER]
    entrypoint: [chmod]
    command: [a+rwx, /results]
    network_mode: none
    volumes: ["./results:/results"]
    depends_on:
      prepare: {condition: service_completed_successfully}

  server:
    <<: *starfed
    command: [server, /site/job.toml, --listen, "0.0.0.0:7461", --out, /results, --tls, /site/tls, --linger, "30"]
    volumes: ["server:/site:ro", "./results:/results"]
    depends_on:
      results: {condition: service_completed_successfully}

  north:
    <<: *agent
    command: [agent, --server, "server:7461", --name, north, --data, /site/data.csv, --tls, /site/tls,
              --patience, "60"]
    volumes: ["north:/site:ro"]

  east:
    <<: *agent
    command: [agent, --server, "server:7461", --name, east, --data, /site/data.csv, --tls, /site/tls,
              --patience, "60"]
    volumes: ["east:/site:ro"]

  south:
    <<: *agent
    command: [agent, --server, "server:7461", --name, south, --data, /site/data.csv, --tls, /site/tls,
              --patience, "60"]
    volumes: ["south:/site:ro"]

  # The flaky one: it ignores three requests in ten.
  west:
    <<: *agent
    command: [agent, --server, "server:7461", --name, west, --data, /site/data.csv, --tls, /site/tls,
              --patience, "60", --flaky, "0.3"]
    volumes: ["west:/site:ro"]

volumes:
  server:
  north:
  east:
  south:
  west:
