# Alert rules for the rows of the runbook in docs/operations.md.
# A line's daemons are told from another's by the pods' labels `app` and `line`, as prometheus.yml passes them on.
# Outside Kubernetes, scrape each line's daemons as one job, named ato-LINE.
groups:
  - name: ato-advisor
    rules:
      - alert: AtoNoDaemonAdvises
        # A pod that is gone has no series at all, so a line counts for a day after it was last scraped.
        expr: >-
          group by (job, namespace, line) (max_over_time(up{job=~"ato-.*"}[1d]) or max_over_time(up{app="ato-advisor"}[1d]))
          unless on (job, namespace, line) ato_active * ato_connected == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No daemon advises, so trains drive their default profile. Expected only in shadow mode"}
      - alert: AtoNothingScraped
        expr: absent(up{job=~"ato-.*"} or up{app="ato-advisor"})
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "No daemon of any line is scraped; all are gone, or their labels do not fit these rules"}
      - alert: AtoTwoDaemonsAdvise
        expr: sum by (job, namespace, line) (ato_active * ato_connected) > 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Two daemons are active; they may be on different brokers"}
      - alert: AtoDaemonDown
        expr: (up{job=~"ato-.*"} or up{app="ato-advisor"}) == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "A daemon does not answer"}
      - alert: AtoBrokerLost
        expr: ato_faults_present{code="broker_lost"} == 1 or increase(ato_troubles_total{code="broker_lost"}[10m]) > 5
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "A daemon cannot reach the broker, or keeps losing it"}
      - alert: AtoStartingForLong
        expr: ato_state{state="starting"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A daemon has been starting for five minutes"}
      - alert: AtoDegraded
        expr: ato_state{state="degraded"} == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The status is degraded; its reasons say why"}
      - alert: AtoNoAdvice
        expr: increase(ato_reports_total[10m]) > 600 and increase(ato_advice_total[10m]) == 0 and min_over_time(ato_advising[10m]) == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Trains report, and get no advice. Expected only if all are out of service, take nothing, or lack targets that they need"}
      - alert: AtoNoReports
        expr: increase(ato_reports_total[8h]) == 0 and time() - process_start_time_seconds > 8 * 3600
        labels: {severity: warning}
        annotations: {summary: "No report has come for longer than a night; the broker's ACL may drop them"}
      - alert: AtoServiceFault
        expr: >-
          ato_faults_present{code=~"store_fault|orders_unsaved|orders_lost|not_recording|trial_unlogged|optimiser_down|subscription_refused|peers_unheard|line_refused|order_unfit|clock_disputed|off_timetable"} > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.code }}: see the runbook"}
      - alert: AtoTrainFault
        expr: ato_faults_present{code=~"stale|untrusted|noisy|not_paying|not_taking"} > 0 and on (job, instance) ato_active == 1
        for: 10m
        labels: {severity: info}
        annotations: {summary: "{{ $value }} trains are {{ $labels.code }}; the status names them"}
      - alert: AtoRecurringFault
        expr: increase(ato_troubles_total{code=~"wrong_clock|blocked|no_run|overlap|unknown_trip|bad_target"}[10m]) > 10
        for: 20m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.code }} keeps coming up: see the runbook"}
      - alert: AtoIncident
        expr: increase(ato_troubles_total{code=~"clock_step|store_damaged"}[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.code }}: nothing is lost, but find the cause; see the runbook"}
      - alert: AtoBug
        expr: increase(ato_troubles_total{code=~"refused|internal"}[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.code }}: keep the recording, and report it"}
      - alert: AtoCertificateExpires
        expr: ato_certificate_seconds_left < 30 * 86400
        labels: {severity: warning}
        annotations: {summary: "The {{ $labels.of }} certificate expires within 30 days; run make-credentials.sh"}
