# A whole Prometheus config for one daemon with the default address. /metrics needs no token.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: zswapd
    static_configs:
      - targets: ['127.0.0.1:9747']
