# Site a. Give it after all.yaml. No two sites may share a name in this file.
apiRoot: http://bsf.a.5gc.example.org:7777
config:
  server: {site: a}
  diameter: {origin_host: bsf.a.5gc.example.org}
  nrf: {uri: "http://nrf.a.5gc.example.org:7777"}
rx:
  domain: a.5gc.example.org
