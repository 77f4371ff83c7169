# promtool test rules deploy/prometheus/alerts_test.yml
# The labels are those of the pods in deploy/kubernetes under a cluster's common job, or those of a job for each line.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: two healthy lines in one job raise nothing
    interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x30}
      - {series: 'ato_connected{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x30}
      - {series: 'ato_active{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x30}
      - {series: 'up{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-1"}', values: 1x30}
      - {series: 'ato_connected{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-1"}', values: 1x30}
      - {series: 'ato_active{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-1"}', values: 0x30}
      - {series: 'up{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-0"}', values: 1x30}
      - {series: 'ato_connected{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-0"}', values: 1x30}
      - {series: 'ato_active{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-0"}', values: 1x30}
      - {series: 'up{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-1"}', values: 1x30}
      - {series: 'ato_connected{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-1"}', values: 1x30}
      - {series: 'ato_active{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-1"}', values: 0x30}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}

  - name: both pods of one line stop answering and are then gone, while another line goes on
    interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x4 0x5 stale}
      - {series: 'ato_connected{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x4 stale}
      - {series: 'ato_active{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x4 stale}
      - {series: 'up{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-1"}', values: 1x4 0x5 stale}
      - {series: 'ato_connected{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-1"}', values: 1x4 stale}
      - {series: 'ato_active{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-1"}', values: 0x4 stale}
      - {series: 'up{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-0"}', values: 1x60}
      - {series: 'ato_connected{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-0"}', values: 1x60}
      - {series: 'ato_active{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-0"}', values: 1x60}
    promql_expr_test:
      - expr: count by (alertname, line) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples:
          - {labels: '{alertname="AtoNoDaemonAdvises", line="red"}', value: 1}
          - {labels: '{alertname="AtoDaemonDown", line="red"}', value: 2}
      - expr: count by (alertname, line) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - {labels: '{alertname="AtoNoDaemonAdvises", line="red"}', value: 1}

  - name: no daemon was ever scraped
    interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods", app="other", instance="x"}', values: 0x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="AtoNothingScraped"}', value: 1}]

  - name: two daemons of one line advise
    interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x10}
      - {series: 'ato_connected{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x10}
      - {series: 'ato_active{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x10}
      - {series: 'up{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-1"}', values: 1x10}
      - {series: 'ato_connected{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-1"}', values: 1x10}
      - {series: 'ato_active{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-1"}', values: 1x10}
    promql_expr_test:
      - expr: count by (alertname, line) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="AtoTwoDaemonsAdvise", line="red"}', value: 1}]

  - name: with a job for each line, one has lost its broker
    interval: 1m
    input_series:
      - {series: 'up{job="ato-red", instance="red"}', values: 1x10}
      - {series: 'ato_connected{job="ato-red", instance="red"}', values: 0x10}
      - {series: 'ato_active{job="ato-red", instance="red"}', values: 1x10}
      - {series: 'up{job="ato-blue", instance="blue"}', values: 1x10}
      - {series: 'ato_connected{job="ato-blue", instance="blue"}', values: 1x10}
      - {series: 'ato_active{job="ato-blue", instance="blue"}', values: 1x10}
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="AtoNoDaemonAdvises", job="ato-red"}', value: 1}]

  - name: no advice is a fault, except on a trial's off day
    interval: 1m
    input_series:
      - {series: 'ato_reports_total{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 0+600x40}
      - {series: 'ato_advice_total{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 5x40}
      - {series: 'ato_advising{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 0x40}
      - {series: 'ato_reports_total{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-0"}', values: 0+600x40}
      - {series: 'ato_advice_total{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-0"}', values: 5x40}
      - {series: 'ato_advising{job="kubernetes-pods", app="ato-advisor", line="blue", instance="blue-0"}', values: 1x40}
    promql_expr_test:
      - expr: count by (line) (ALERTS{alertname="AtoNoAdvice", alertstate="firing"})
        eval_time: 30m
        exp_samples: [{labels: '{line="blue"}', value: 1}]

  - name: a step of the clock, two orders that no longer fit and a silent train
    interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x20}
      - {series: 'ato_connected{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x20}
      - {series: 'ato_active{job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x20}
      - {series: 'ato_troubles_total{code="clock_step", job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 0x10 1x10}
      - {series: 'ato_faults_present{code="order_unfit", job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 2x20}
      - {series: 'ato_faults_present{code="stale", job="kubernetes-pods", app="ato-advisor", line="red", instance="red-0"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname, code) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="AtoIncident", code="clock_step"}', value: 1}
          - {labels: '{alertname="AtoServiceFault", code="order_unfit"}', value: 1}
          - {labels: '{alertname="AtoTrainFault", code="stale"}', value: 1}
