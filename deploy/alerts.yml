# Prometheus alert rules for zonecut. docs/monitoring.md says what to do about each.
#
# The thresholds suit the default settings. A series exists only where its plugin
# runs, so the rules for the others stay silent. The counters named here are
# exported from 0, since increase() misses an event that makes a series appear.
groups:
  - name: zonecut-zones
    rules:
      - alert: ZonecutSignaturesExpireSoon
        # By default they are renewed with 7 days left.
        expr: coredns_livezone_signatures_expire_timestamp_seconds - time() < 3.5 * 86400
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Signatures of {{ $labels.zone }} expire in {{ $value | humanizeDuration }}

      - alert: ZonecutZoneFileNotTaken
        expr: coredns_livezone_file_broken == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An edit of {{ $labels.zone }} cannot be loaded, and the last good version is served

      - alert: ZonecutDsyncTableNotTaken
        expr: coredns_dsync_table_broken == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An edit of the DSYNC table of {{ $labels.zone }} cannot be loaded

      - alert: ZonecutReloadFailed
        expr: increase(coredns_reload_failed_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: CoreDNS has refused a new Corefile, and runs the old one

      - alert: ZonecutSecondaryOutOfService
        # The time is 0 while there is no copy.
        expr: coredns_livezone_copy_expiry_timestamp_seconds < time()
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The secondary of {{ $labels.zone }} has no copy in service, and answers SERVFAIL

      - alert: ZonecutSecondaryExpiresSoon
        expr: >-
          coredns_livezone_copy_expiry_timestamp_seconds - time() > 0 < 2 * 86400
          and on (instance, zone) max by (instance, zone) (coredns_livezone_primary_up) == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No primary of {{ $labels.zone }} answers, and the copy expires in {{ $value | humanizeDuration }}

      - alert: ZonecutPrimaryDown
        expr: coredns_livezone_primary_up == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The secondary of {{ $labels.zone }} cannot refresh from {{ $labels.primary }}

      - alert: ZonecutRolloverHeld
        expr: time() - coredns_livezone_rollover_stage_timestamp_seconds{held_by!=""} > 3 * 86400
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.kind }} rollover of {{ $labels.zone }} is held by "{{ $labels.held_by }}"

  - name: zonecut-parent
    rules:
      - alert: ZonecutChangesAwaitApproval
        expr: coredns_zonecut_held_changes > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Changes in {{ $labels.zone }} wait for approval ({{ $value }})

      - alert: ZonecutKeysAwaitOperator
        expr: coredns_ddnsrecv_children_awaiting_operator > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Children of {{ $labels.zone }} have offered keys that wait for the operator ({{ $value }})

      - alert: ZonecutWebhookBacklog
        expr: coredns_zonecut_queue_age_seconds > 15 * 60
        labels: {severity: warning}
        annotations:
          summary: The webhook of {{ $labels.zone }} has not taken a change for {{ $value | humanizeDuration }}

      - alert: ZonecutQueueFillsUp
        # By default it holds 10,000.
        expr: sum by (instance, zone) (coredns_zonecut_queued_changes) > 8000
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The zone {{ $labels.zone }} does not show {{ $value }} accepted changes

      - alert: ZonecutZoneUnreadable
        expr: coredns_zonecut_zone_unreadable == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The zone {{ $labels.zone }} cannot be read where it is kept, so no change is accepted

      - alert: ZonecutUpdatesFail
        expr: increase(coredns_ddnsrecv_updates_total{result="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: UPDATEs for {{ $labels.zone }} fail through a fault of this server

  - name: zonecut-child
    rules:
      - alert: ZonecutChildNeedsPerson
        expr: coredns_parentsync_phase{phase=~"blocked|moved"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The delegation of {{ $labels.zone }} is {{ $labels.phase }}, and needs a person

      - alert: ZonecutChildOutOfStep
        expr: >-
          coredns_parentsync_out_of_sync_seconds > 6 * 3600
          unless on (instance, zone) coredns_parentsync_phase{phase=~"accepted|off|blocked|moved"}
        labels: {severity: warning}
        annotations:
          summary: The parent of {{ $labels.zone }} has been out of step for {{ $value | humanizeDuration }}

      - alert: ZonecutParentOutOfReach
        expr: max by (instance, zone) (coredns_parentsync_phase{phase=~"unknown|failing"}) == 1
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: The parent of {{ $labels.zone }} cannot be seen or told

  - name: zonecut-multi-signer
    rules:
      - alert: ZonecutMultiSignerAlarm
        expr: coredns_hsync_alarms > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The agent {{ $labels.identity }} has an alarm for {{ $labels.zone }}

      - alert: ZonecutMultiSignerStuck
        # Waits for caches do not count, but the time that the parent takes does.
        expr: coredns_hsync_process_stalled_seconds > 6 * 3600
        labels: {severity: warning}
        annotations:
          summary: The process for {{ $labels.zone }} has taken no step for {{ $value | humanizeDuration }}

      - alert: ZonecutPeerDown
        expr: coredns_hsync_peer_operational == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The agent {{ $labels.identity }} cannot work with {{ $labels.peer }}

  - name: zonecut-store
    rules:
      - alert: ZonecutStoreFails
        expr: increase(coredns_zonecut_store_failures_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The store fails to {{ $labels.operation }}; its disk may be full, or its file damaged

  # Fleets are told apart by job and prefix. What only a leader does, such as signing, only it reports.
  - name: zonecut-fleet
    rules:
      - alert: ZonecutReplicaOutOfTouch
        expr: coredns_zonecut_fleet_out_of_touch == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The replica {{ $labels.instance }} cannot follow etcd, and serves what it last had

      - alert: ZonecutFleetWithoutLeader
        # A new leader counts once it has checked its zones.
        expr: max by (job, prefix) (coredns_zonecut_fleet_leader) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The fleet at {{ $labels.prefix }} has no leader, so it takes no change and renews no signature
