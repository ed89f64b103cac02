#!/usr/bin/env bash
# A parameter sweep. Task N of the array solves line N of CASES into FOLDER/case-N.h5 and case-N.json:
#   slurm/submit --array=1-6 slurm/sweep.sbatch slurm/cases.txt sweep
#   python slurm/collect.py slurm/cases.txt sweep > sweep.csv
# A line holds arguments of `lrsg solve`; quote those with spaces. Submitting again solves what is missing.
#SBATCH --job-name=lrsg-sweep
#SBATCH --array=1-6
#SBATCH --ntasks=4
#SBATCH --mem-per-cpu=1G
#SBATCH --time=00:30:00

# shellcheck source=slurm/common.sh
. "${LRSG_SLURM:-slurm}/common.sh" || exit 2

cases=${1:-$LRSG_SLURM/cases.txt}
folder=${2:-sweep}
[[ -r $cases ]] || refuse "Cannot read the cases in $cases."
line=$(sed -n "${SLURM_ARRAY_TASK_ID}{s/\r\$//;p;}" "$cases")
[[ $line == *[![:space:]]* ]] || refuse "Line $SLURM_ARRAY_TASK_ID of $cases holds no case."
# xargs splits at spaces and honours quotes, but expands and runs nothing.
words=$(xargs printf '%s\n' <<<"$line") || refuse "Line $SLURM_ARRAY_TASK_ID of $cases has an open quote."
mapfile -t arguments <<<"$words"

mkdir -p -- "$folder"
stem=$folder/case-$SLURM_ARRAY_TASK_ID
if [[ -e $stem.json ]]; then
    [[ $(<"$stem.txt") == "$line" ]] || refuse "$stem.json is the result of another case. Use a new folder."
    echo "$stem.json exists, so this case is done."
    exit 0
fi
printf '%s\n' "$line" >"$stem.txt"
status=0
(launch "$SLURM_NTASKS" solve "${arguments[@]}" -o "$stem.h5" --force --json) >"$stem.part" || status=$?
# The summary comes last, so it marks a result, converged or not. The status may be that of a task killed late.
if python -m json.tool "$stem.part" &>/dev/null; then mv -- "$stem.part" "$stem.json"; else rm -f -- "$stem.part"; fi
exit "$status"
