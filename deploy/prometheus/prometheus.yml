# Every bridge gives the figures of the whole deployment, so scrape one address: a load balancer, or one node.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: dagnats
    authorization:
      credentials_file: dagnats-api-token
    static_configs:
      - targets: ["127.0.0.1:8080"]
