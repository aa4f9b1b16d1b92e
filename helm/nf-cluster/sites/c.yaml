# Site c. Give it after all.yaml. No two sites may share a name in this file.
apiRoot: http://bsf.c.5gc.example.org:7777
config:
  server: {site: c}
  diameter: {origin_host: bsf.c.5gc.example.org}
  nrf: {uri: "http://nrf.c.5gc.example.org:7777"}
rx:
  domain: c.5gc.example.org
