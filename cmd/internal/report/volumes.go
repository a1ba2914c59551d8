package report

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"votefs/cmd/internal/admin"
)

// Volumes is the output of `votefs volume list`.
func Volumes(list admin.VolumeList) string {
	if len(list.Volumes) == 0 {
		return "There are no volumes.\n"
	}
	rows := [][]string{{"VOLUME", "STATE", "USED ON", "MADE WITH"}}
	for _, v := range list.Volumes {
		var options []string
		for _, name := range slices.Sorted(maps.Keys(v.Options)) {
			options = append(options, name+"="+Printable(v.Options[name]))
		}
		if len(v.Lacks) > 0 {
			v.State += ", without " + List(v.Lacks, "and")
		}
		rows = append(rows, []string{v.Name, v.State, cmp.Or(strings.Join(v.UsedOn, ", "), "-"), cmp.Or(strings.Join(options, " "), "-")})
	}
	return Table(rows)
}
