package report

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"

	"votefs/cmd/internal/admin"
	"votefs/replica/wire"
)

// nearQuota is the share of a limit from which status warns.
const nearQuota = 0.9

// Snapshots is the output of `votefs snapshot list`.
func Snapshots(list admin.SnapshotList) string {
	text := Printable(list.Container) + " has no snapshots.\n"
	rows := [][]string{{"NAME", "CREATED", "SCHEDULE", "FREES"}}
	for _, s := range list.Snapshots {
		rows = append(rows, []string{s.Name, s.Created.Local().Format("2006-01-02 15:04:05 MST"), cmp.Or(s.Scheduled, "-"), humanize.IBytes(s.FreesBytes)})
	}
	if len(rows) > 1 {
		text = Table(rows)
	}
	if list.Schedule != (admin.Schedule{}) {
		text += Printable(list.Container) + " " + Schedule(list.Schedule) + "\n"
	}
	return text
}

// Schedule ends a sentence about a container.
func Schedule(s admin.Schedule) string {
	if s == (admin.Schedule{}) {
		return "has no schedule. The snapshots that one has made stay until they are removed."
	}
	return fmt.Sprintf("keeps %d hourly, %d daily and %d weekly snapshots.", s.Hourly, s.Daily, s.Weekly)
}

// Diff is the output of `votefs snapshot diff`.
func Diff(diff admin.SnapshotDiff) string {
	var text strings.Builder
	for _, c := range diff.Changes {
		text.WriteString(c.Change + "\t" + c.Path + "\n")
	}
	return text.String()
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

// Limits ends a sentence about a container.
func Limits(bytes, files int64) string {
	var limits []string
	if bytes > 0 {
		limits = append(limits, size(bytes))
	}
	if files > 0 {
		limits = append(limits, Count(humanize.Comma(files), "file"))
	}
	if limits == nil {
		return "has no quota."
	}
	return "may hold " + List(limits, "and") + "."
}

func describeQuota(a *wire.Account) *admin.Quota {
	if a == nil {
		return nil
	}
	return &admin.Quota{Bytes: a.Quota.GetBytes(), Files: a.Quota.GetFiles(), UsedBytes: a.Usage.GetBytes(), UsedFiles: a.Usage.GetFiles()}
}

func adviseOnQuota(c admin.ContainerStatus) (lines []string) {
	near := func(used, limit int64, what, flag string) {
		if limit > 0 && float64(used) >= nearQuota*float64(limit) {
			lines = append(lines, fmt.Sprintf("it has used %.0f%% of its quota of %s. Remove some files, or raise it with `votefs container set %s %s`.",
				100*float64(used)/float64(limit), what, shellWord(c.Path), flag))
		}
	}
	if q := c.Quota; q != nil {
		near(q.UsedBytes, q.Bytes, size(q.Bytes), "--quota SIZE")
		near(q.UsedFiles, q.Files, Count(humanize.Comma(q.Files), "file"), "--max-files N")
	}
	return lines
}

// quotas is a table of the containers that have one, followed by an empty line, or else nothing.
func quotas(containers []admin.ContainerStatus) string {
	rows := [][]string{{"CONTAINER", "USED", "QUOTA", "FILES", "MAX FILES"}}
	limit := func(n int64, words func(int64) string) string {
		if n == 0 {
			return "-"
		}
		return words(n)
	}
	for _, c := range containers {
		if q := c.Quota; q != nil {
			rows = append(rows, []string{c.Path, size(q.UsedBytes), limit(q.Bytes, size), humanize.Comma(q.UsedFiles), limit(q.Files, humanize.Comma)})
		}
	}
	if len(rows) == 1 {
		return ""
	}
	return Table(rows) + "\n"
}
