# Site b. Give it after all.yaml. No two sites may share a name in this file.
apiRoot: http://bsf.b.5gc.example.org:7777
config:
  server: {site: b}
  diameter: {origin_host: bsf.b.5gc.example.org}
  nrf: {uri: "http://nrf.b.5gc.example.org:7777"}
rx:
  domain: b.5gc.example.org
