# One model, fitted in three ways over mutual TLS, and a table that compares them. The results land in ./results.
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

x-rgem-agent: &rgem-agent
  <<: *starfed
  depends_on:
    rgem: {condition: service_started}

x-rapdual-agent: &rapdual-agent
  <<: *starfed
  depends_on:
    rapdual: {condition: service_started}

# The three servers take turns as one machine, under the name in its certificate.
x-later-server: &later-server
  <<: *starfed
  networks:
    default: {aliases: [server]}

services:
  # Writes each machine's data, job and certificates into a volume of its own.
  prepare:
    <<: *starfed
    build: .
    pull_policy: build
    command: [demo, --cluster-for, server, --papers, --out, /cluster]
    network_mode: none
    volumes:
      - server:/cluster/server
      - north:/cluster/north
      - east:/cluster/east
      - south:/cluster/south
      - west:/cluster/west
      - shape:/cluster/shape
      - texture:/cluster/texture

  # The folders on the host are not the image's user's. This opens them to the servers, and is the one step run as root.
  results:
    <<: *starfed
    user: "0"
    cap_add: [FOWNER]
    entrypoint: [chmod]
    command: [a+rwx, /results, /rgem, /rapdual]
    network_mode: none
    volumes: ["./results:/results", "./results/rgem:/rgem", "./results/rapdual:/rapdual"]
    depends_on:
      prepare: {condition: service_completed_successfully}

  # The default method, on four sites that hold different patients.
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

  # The paper's RGEM on the same four sites, each of which now ignores one request in fifty.
  rgem:
    <<: *later-server
    command: [server, /site/rgem.toml, --listen, "0.0.0.0:7462", --out, /results, --tls, /site/tls, --linger, "30"]
    volumes: ["server:/site:ro", "./results/rgem:/results"]
    depends_on:
      server: {condition: service_completed_successfully}

  rgem-north:
    <<: *rgem-agent
    command: [agent, --server, "server:7462", --name, north, --data, /site/data.csv, --tls, /site/tls,
              --patience, "60", --flaky, "0.02"]
    volumes: ["north:/site:ro"]

  rgem-east:
    <<: *rgem-agent
    command: [agent, --server, "server:7462", --name, east, --data, /site/data.csv, --tls, /site/tls,
              --patience, "60", --flaky, "0.02"]
    volumes: ["east:/site:ro"]

  rgem-south:
    <<: *rgem-agent
    command: [agent, --server, "server:7462", --name, south, --data, /site/data.csv, --tls, /site/tls,
              --patience, "60", --flaky, "0.02"]
    volumes: ["south:/site:ro"]

  rgem-west:
    <<: *rgem-agent
    command: [agent, --server, "server:7462", --name, west, --data, /site/data.csv, --tls, /site/tls,
              --patience, "60", --flaky, "0.02"]
    volumes: ["west:/site:ro"]

  # The paper's RapDual, on two sites that hold different columns. They release their coefficients for the table.
  rapdual:
    <<: *later-server
    command: [server, /site/rapdual.toml, --listen, "0.0.0.0:7463", --out, /results, --tls, /site/tls, --linger, "30"]
    volumes: ["server:/site:ro", "./results/rapdual:/results"]
    depends_on:
      rgem: {condition: service_completed_successfully}

  rapdual-shape:
    <<: *rapdual-agent
    command: [agent, --server, "server:7463", --name, shape, --data, /site/data.csv, --tls, /site/tls,
              --patience, "60", --release]
    volumes: ["shape:/site:ro"]

  rapdual-texture:
    <<: *rapdual-agent
    command: [agent, --server, "server:7463", --name, texture, --data, /site/data.csv, --tls, /site/tls,
              --patience, "60", --release]
    volumes: ["texture:/site:ro"]

  table:
    <<: *starfed
    command: [demo, --table, /results]
    network_mode: none
    volumes: ["./results:/results:ro"]
    depends_on:
      rapdual: {condition: service_completed_successfully}

volumes:
  server:
  north:
  east:
  south:
  west:
  shape:
  texture:
