# A hub and four sites that stay up, over mutual TLS. The site north asks before each job; the others go by their rules.
#
#   export COMPOSE_FILE=docker-compose.hub.yml
#   docker compose up -d
#   docker compose run --rm analyst      # submits the demo's job and waits; the results land in ./hub-results
#   docker compose exec north starfed review site.toml                # in a second terminal
#   docker compose exec north starfed review site.toml --approve ID
#   docker compose down                  # keeps certificates, jobs and audit logs; -v removes them
name: starfed-hub

x-starfed: &starfed
  image: starfed:local
  pull_policy: never
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  working_dir: /site
  # Docker passes the client's proxy settings into containers, and no proxy knows this name.
  environment: {no_proxy: hub, NO_PROXY: hub}

x-site: &site
  <<: *starfed
  command: [site, /site/site.toml]
  restart: unless-stopped
  depends_on:
    hub: {condition: service_started}

services:
  # Writes each machine's files into a volume of its own, unless they are there.
  prepare:
    <<: *starfed
    build: .
    pull_policy: build
    command: [demo, --cluster-for, hub, --standing, --out, /cluster]
    network_mode: none
    volumes:
      - hub:/cluster/server
      - analyst:/cluster/analyst
      - north:/cluster/north
      - east:/cluster/east
      - south:/cluster/south
      - west:/cluster/west

  hub:
    <<: *starfed
    command: [hub, /jobs, --listen, "0.0.0.0:7461", --tls, /site/tls,
              --site, north, --site, east, --site, south, --site, west]
    restart: unless-stopped
    ports: ["127.0.0.1:7461:7461"]
    volumes: ["hub:/site:ro", "jobs:/jobs"]
    depends_on:
      prepare: {condition: service_completed_successfully}

  north:
    <<: *site
    volumes: ["north:/site"]

  east:
    <<: *site
    volumes: ["east:/site"]

  south:
    <<: *site
    volumes: ["south:/site"]

  west:
    <<: *site
    volumes: ["west:/site"]

  # The folder on the host is not the image's user's. This opens it to the analyst, and is the one step run as root.
  results:
    <<: *starfed
    profiles: [analyst]
    user: "0"
    working_dir: /
    cap_add: [FOWNER]
    entrypoint: [chmod]
    command: [a+rwx, /results]
    network_mode: none
    volumes: ["./hub-results:/results"]

  # Any other command may follow its name: docker compose run --rm analyst jobs --server hub:7461 --tls tls
  analyst:
    <<: *starfed
    profiles: [analyst]
    command: [submit, /site/job.toml, --server, "hub:7461", --tls, /site/tls, --out, /results]
    volumes: ["analyst:/site:ro", "./hub-results:/results"]
    depends_on:
      results: {condition: service_completed_successfully}

volumes:
  hub:
  jobs:
  analyst:
  north:
  east:
  south:
  west:
