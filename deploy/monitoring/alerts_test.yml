# For `promtool test rules`. Each fault begins at 2m. Its alert is absent just before its wait is
# over, then fires, and is absent again after the fault. Samples are a minute apart.
rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: a watcher is down
    interval: 1m
    input_series:
      - series: 'up{job="edgebp", instance="w:1"}'
        values: 1x1 0x1 1x1
    alert_rule_test:
      - {eval_time: 2m30s, alertname: EdgebpWatcherDown}
      - eval_time: 3m
        alertname: EdgebpWatcherDown
        exp_alerts:
          - exp_labels: {job: edgebp, instance: "w:1", severity: critical}
            exp_annotations:
              summary: The watcher at w:1 does not answer, so no other alert on its fleet can fire.
      - {eval_time: 4m, alertname: EdgebpWatcherDown}

  - name: no watcher is scraped
    interval: 1m
    input_series:
      - series: 'up{job="edgebp", instance="w:1"}'
        values: 1x1 stale _x5 1
      - series: 'up{job="other", instance="o:1"}'
        values: 0x9
    alert_rule_test:
      - {eval_time: 6m30s, alertname: EdgebpNoWatcher}
      - eval_time: 7m
        alertname: EdgebpNoWatcher
        exp_alerts:
          - exp_labels: {job: edgebp, severity: critical}
            exp_annotations:
              summary: Prometheus has no target in the job edgebp.
      - {eval_time: 7m, alertname: EdgebpWatcherDown}
      - {eval_time: 9m, alertname: EdgebpNoWatcher}

  - name: no broker raises one alert alone
    interval: 1m
    input_series:
      - series: 'edgebp_outage{instance="w:1", grid="g", outage="broker"}'
        values: 0x1 1x25 0
      - series: 'edgebp_verdict{instance="w:1", grid="g", verdict="good"}'
        values: 1x1 0x25 1
      - series: 'edgebp_agent_up{instance="w:1", grid="g", agent="a"}'
        values: 1x1 0x25 1
    alert_rule_test:
      - {eval_time: 2m30s, alertname: EdgebpNoEstimate}
      - eval_time: 3m
        alertname: EdgebpNoEstimate
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: critical, outage: broker}
            exp_annotations:
              summary: The watcher at w:1 has no broker, so the grid's state is unknown.
      - {eval_time: 25m, alertname: EdgebpNotGood}
      - {eval_time: 25m, alertname: EdgebpAgentSilent}
      - {eval_time: 28m, alertname: EdgebpNoEstimate}

  - name: no fleet raises one alert alone
    interval: 1m
    input_series:
      - series: 'edgebp_outage{instance="w:1", grid="g", outage="fleet"}'
        values: 0x1 1x25 0
      - series: 'edgebp_verdict{instance="w:1", grid="g", verdict="good"}'
        values: 1x1 0x25 1
      - series: 'edgebp_agent_up{instance="w:1", grid="g", agent="a"}'
        values: 1x1 0x25 1
    alert_rule_test:
      - {eval_time: 2m30s, alertname: EdgebpNoEstimate}
      - eval_time: 3m
        alertname: EdgebpNoEstimate
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: critical, outage: fleet}
            exp_annotations:
              summary: The watcher at w:1 has no fleet, so the grid's state is unknown.
      - {eval_time: 25m, alertname: EdgebpNotGood}
      - {eval_time: 25m, alertname: EdgebpAgentSilent}
      - {eval_time: 28m, alertname: EdgebpNoEstimate}

  - name: no readings raises one alert alone
    interval: 1m
    input_series:
      - series: 'edgebp_outage{instance="w:1", grid="g", outage="readings"}'
        values: 0x1 1x25 0
      - series: 'edgebp_verdict{instance="w:1", grid="g", verdict="good"}'
        values: 1x1 0x25 1
      - series: 'edgebp_stopped_meters{instance="w:1", grid="g"}'
        values: 0x1 8x25 0
      - series: 'edgebp_lost_coverage{instance="w:1", grid="g"}'
        values: 0x1 9x25 0
    alert_rule_test:
      - {eval_time: 2m30s, alertname: EdgebpNoEstimate}
      - eval_time: 3m
        alertname: EdgebpNoEstimate
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: critical, outage: readings}
            exp_annotations:
              summary: The watcher at w:1 has no readings, so the grid's state is unknown.
      - {eval_time: 25m, alertname: EdgebpNotGood}
      - {eval_time: 25m, alertname: EdgebpMetersStopped}
      - {eval_time: 25m, alertname: EdgebpCoverageLost}
      - {eval_time: 28m, alertname: EdgebpNoEstimate}

  - name: an overload outlasts a change of its basis and of the verdict, and a short gap
    interval: 1m
    input_series:
      - series: 'edgebp_alarm{instance="w:1", grid="g", alarm="overload", bus="3", to_bus="4", circuit="1", basis="readings"}'
        values: _x2 1 stale
      - series: 'edgebp_alarm{instance="w:1", grid="g", alarm="overload", bus="3", to_bus="4", circuit="1", basis="forecast"}'
        values: _x3 1 stale 1 stale
      - series: 'edgebp_verdict{instance="w:1", grid="g", verdict="good"}'
        values: 1x2 0x7
      - series: 'edgebp_verdict{instance="w:1", grid="g", verdict="suspect"}'
        values: 0x2 1x7
    alert_rule_test:
      - {eval_time: 2m, alertname: EdgebpPastLimit}
      - eval_time: 2m30s
        alertname: EdgebpPastLimit
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: critical, alarm: overload, bus: 3, to_bus: 4, circuit: 1}
            exp_annotations:
              summary: Alarm overload at branch 3-4-1 of g. The verdict is good.
      - eval_time: 3m
        alertname: EdgebpPastLimit
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: critical, alarm: overload, bus: 3, to_bus: 4, circuit: 1}
            exp_annotations:
              summary: Alarm overload at branch 3-4-1 of g. The verdict is suspect.
      - eval_time: 4m30s
        alertname: EdgebpPastLimit
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: critical, alarm: overload, bus: 3, to_bus: 4, circuit: 1}
            exp_annotations:
              summary: Alarm overload at branch 3-4-1 of g. The verdict is suspect.
      - {eval_time: 9m, alertname: EdgebpPastLimit}

  - name: a voltage is low
    interval: 1m
    input_series:
      - series: 'edgebp_alarm{instance="w:1", grid="g", alarm="low_voltage", bus="7", basis="readings"}'
        values: _x2 1x1
    alert_rule_test:
      - eval_time: 3m
        alertname: EdgebpPastLimit
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: critical, alarm: low_voltage, bus: 7}
            exp_annotations:
              summary: Alarm low_voltage at bus 7 of g. The verdict is unknown.

  - name: the verdict is suspect
    interval: 1m
    input_series:
      - series: 'edgebp_verdict{instance="w:1", grid="g", verdict="suspect"}'
        values: 0x1 1x2 0x1
    alert_rule_test:
      - {eval_time: 3m30s, alertname: EdgebpSuspect}
      - eval_time: 4m
        alertname: EdgebpSuspect
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: warning, verdict: suspect}
            exp_annotations:
              summary: The estimate of g is suspect. Do not act on it, and read the watcher's diagnosis.
      - {eval_time: 5m, alertname: EdgebpSuspect}

  - name: the verdict is not good for long
    interval: 1m
    input_series:
      - series: 'edgebp_verdict{instance="w:1", grid="g", verdict="good"}'
        values: 1x1 0x20 1x1
    alert_rule_test:
      - {eval_time: 21m30s, alertname: EdgebpNotGood}
      - eval_time: 22m
        alertname: EdgebpNotGood
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: warning, verdict: good}
            exp_annotations:
              summary: The estimate of g has not been good for 20 minutes.
      - {eval_time: 23m, alertname: EdgebpNotGood}

  - name: an agent is silent, while another watcher has no broker
    interval: 1m
    input_series:
      - series: 'edgebp_agent_up{instance="w:1", grid="g", agent="a"}'
        values: 1x1 0x1 1
      - series: 'edgebp_outage{instance="w:1", grid="g", outage="broker"}'
        values: 0x4
      - series: 'edgebp_outage{instance="w:2", grid="g", outage="broker"}'
        values: 1x4
    alert_rule_test:
      - {eval_time: 2m30s, alertname: EdgebpAgentSilent}
      - eval_time: 3m
        alertname: EdgebpAgentSilent
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: warning, agent: a}
            exp_annotations:
              summary: Agent a of g is silent or left out.
      - {eval_time: 4m, alertname: EdgebpAgentSilent}

  - name: an agent fails its check
    interval: 1m
    input_series:
      - series: 'edgebp_agent_passes_check{instance="w:1", grid="g", agent="a"}'
        values: 1x1 0x1 1x1
    alert_rule_test:
      - {eval_time: 2m30s, alertname: EdgebpAgentFailsCheck}
      - eval_time: 3m
        alertname: EdgebpAgentFailsCheck
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: warning, agent: a}
            exp_annotations:
              summary: The work of agent a of g does not follow from what it was given.
      - {eval_time: 4m, alertname: EdgebpAgentFailsCheck}

  - name: meters stop
    interval: 1m
    input_series:
      - series: 'edgebp_stopped_meters{instance="w:1", grid="g"}'
        values: 0x1 3x2 0x1
    alert_rule_test:
      - {eval_time: 3m30s, alertname: EdgebpMetersStopped}
      - eval_time: 4m
        alertname: EdgebpMetersStopped
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: warning}
            exp_annotations:
              summary: 3 of the meters of g no longer report.
      - {eval_time: 5m, alertname: EdgebpMetersStopped}

  - name: a source fails
    interval: 1m
    input_series:
      - series: 'edgebp_outage{instance="w:1", grid="g", outage="sources"}'
        values: 0x1 1x2 0x1
    alert_rule_test:
      - {eval_time: 3m30s, alertname: EdgebpSourceFailed}
      - eval_time: 4m
        alertname: EdgebpSourceFailed
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: warning, outage: sources}
            exp_annotations:
              summary: A source of readings of g has failed.
      - {eval_time: 5m, alertname: EdgebpSourceFailed}

  - name: a meter is rejected
    interval: 1m
    input_series:
      - series: 'edgebp_outage{instance="w:1", grid="g", outage="rejected"}'
        values: 0x1 1x5 0x1
    alert_rule_test:
      - {eval_time: 6m30s, alertname: EdgebpMeterRejected}
      - eval_time: 7m
        alertname: EdgebpMeterRejected
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: warning, outage: rejected}
            exp_annotations:
              summary: A meter of g is rejected as bad.
      - {eval_time: 8m, alertname: EdgebpMeterRejected}

  - name: coverage is lost
    interval: 1m
    input_series:
      - series: 'edgebp_lost_coverage{instance="w:1", grid="g"}'
        values: 0x1 4x5 0x1
    alert_rule_test:
      - {eval_time: 6m30s, alertname: EdgebpCoverageLost}
      - eval_time: 7m
        alertname: EdgebpCoverageLost
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: warning}
            exp_annotations:
              summary: 4 of the buses and branches of g rest on less than they did.
      - {eval_time: 8m, alertname: EdgebpCoverageLost}

  - name: the store fails
    interval: 1m
    input_series:
      - series: 'edgebp_store_ok{instance="w:1", grid="g"}'
        values: 1x1 0x1 1x1
    alert_rule_test:
      - {eval_time: 2m30s, alertname: EdgebpStoreFailing}
      - eval_time: 3m
        alertname: EdgebpStoreFailing
        exp_alerts:
          - exp_labels: {instance: "w:1", grid: g, severity: warning}
            exp_annotations:
              summary: The watcher at w:1 cannot write to its store.
      - {eval_time: 4m, alertname: EdgebpStoreFailing}
