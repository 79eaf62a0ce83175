# Alerts on `edgebp watch`, for Prometheus 2.42 or later. `promtool test rules alerts_test.yml` tries them.
# An alert that a graver outage explains is held back, so a lost broker raises one and not one for each agent.
groups:
  - name: edgebp
    rules:
      - alert: EdgebpWatcherDown
        expr: up{job="edgebp"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The watcher at {{ $labels.instance }} does not answer, so no other alert on its fleet can fire.

      - alert: EdgebpNoWatcher
        expr: absent(up{job="edgebp"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus has no target in the job edgebp.

      - alert: EdgebpNoEstimate
        expr: edgebp_outage{outage=~"broker|fleet|readings"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The watcher at {{ $labels.instance }} has no {{ $labels.outage }}, so the grid's state is unknown.

      # The basis is dropped, or a change of it would begin the wait again. A value near its limit
      # raises its alarm on and off, which keep_firing_for makes one alert.
      - alert: EdgebpPastLimit
        expr: max without (basis) (edgebp_alarm)
        for: 30s
        keep_firing_for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            Alarm {{ $labels.alarm }} at
            {{ if $labels.to_bus }}branch {{ $labels.bus }}-{{ $labels.to_bus }}-{{ $labels.circuit }}
            {{- else }}bus {{ $labels.bus }}{{ end }} of {{ $labels.grid }}.
            The verdict is
            {{ with printf "edgebp_verdict{instance=%q} == 1" $labels.instance | query }}
            {{- . | first | label "verdict" }}{{ else }}unknown{{ end }}.

      - alert: EdgebpSuspect
        expr: edgebp_verdict{verdict="suspect"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The estimate of {{ $labels.grid }} is suspect. Do not act on it, and read the watcher's diagnosis.

      # After an event a fleet may wait for its slowest meter. This allows for one of 15 minutes.
      - alert: EdgebpNotGood
        expr: >-
          edgebp_verdict{verdict="good"} == 0
          unless on (instance) edgebp_outage{outage=~"broker|fleet|readings"} == 1
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: The estimate of {{ $labels.grid }} has not been good for 20 minutes.

      - alert: EdgebpAgentSilent
        expr: >-
          edgebp_agent_up == 0
          unless on (instance) edgebp_outage{outage=~"broker|fleet"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Agent {{ $labels.agent }} of {{ $labels.grid }} is silent or left out.

      - alert: EdgebpAgentFailsCheck
        expr: edgebp_agent_passes_check == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The work of agent {{ $labels.agent }} of {{ $labels.grid }} does not follow from what it was given.

      - alert: EdgebpMetersStopped
        expr: >-
          edgebp_stopped_meters > 0
          unless on (instance) edgebp_outage{outage="readings"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of the meters of {{ $labels.grid }} no longer report."

      - alert: EdgebpSourceFailed
        expr: edgebp_outage{outage="sources"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A source of readings of {{ $labels.grid }} has failed.

      - alert: EdgebpMeterRejected
        expr: edgebp_outage{outage="rejected"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A meter of {{ $labels.grid }} is rejected as bad.

      - alert: EdgebpCoverageLost
        expr: >-
          edgebp_lost_coverage > 0
          unless on (instance) edgebp_outage{outage="readings"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of the buses and branches of {{ $labels.grid }} rest on less than they did."

      - alert: EdgebpStoreFailing
        expr: edgebp_store_ok == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The watcher at {{ $labels.instance }} cannot write to its store.
