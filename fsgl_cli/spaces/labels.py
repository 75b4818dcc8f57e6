"""Atlases and group images, as labels or stacks of masks over a space's features."""

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.notices import notify
from fsgl_cli.spaces.anatomical import Geometry
from fsgl_cli.spaces.base import ImageFile


def holds_labels(image: ImageFile, space: Geometry) -> bool:
    """As against maps or masks. Only a surface file can hold several parcellations."""
    return image.n_volumes == 1 or bool(space.image_format.label_names(image))


def read_labels(image: ImageFile, space: Geometry, number: int | None = None) -> Array:
    """`number` counts the file's parcellations from 1."""
    if number is None and image.n_volumes > 1:
        notify(f"{image.path} holds {image.n_volumes} parcellations, of which the first is used.")
    values = list(space.atlas_rows(image))[(number or 1) - 1]
    labels = np.rint(values)
    if np.abs(values - labels).max() > 0.05:
        example = values[np.argmax(np.abs(values - labels))]
        raise InputError(
            f"{image.path}: expected whole-number labels, found {example:.4g}. If it was "
            "interpolated, resample it by nearest neighbour; if it is a map, threshold it."
        )
    return np.asarray(labels, dtype=np.int64)


def chosen_volumes(image: ImageFile, numbers: tuple[int, ...], option: str) -> list[int]:
    if numbers and max(numbers) > image.n_volumes:
        raise InputError(
            f"{image.path}: {option} names volume {max(numbers)}, but it has {image.n_volumes}."
        )
    return sorted(set(numbers)) or list(range(1, image.n_volumes + 1))


def largest_component(image: ImageFile, space: Geometry, components: tuple[int, ...] = ()) -> Array:
    """Each voxel's largest volume, counted from 1; 0 where all are zero."""
    allowed = chosen_volumes(image, components, "--components")
    label, best = np.zeros(len(space), dtype=np.int64), np.full(len(space), -np.inf)
    has_data = np.zeros(len(space), dtype=bool)
    for number, values in enumerate(space.atlas_rows(image), 1):
        if number in allowed:
            label[values > best], best = number, np.maximum(best, values)
            has_data |= values != 0
    return np.asarray(label * has_data)


def one_label_each(image: ImageFile, space: Geometry, components: tuple[int, ...] = ()) -> Array:
    """A label image's labels, or else each feature's largest map."""
    if image.n_volumes == 1:
        return read_labels(image, space)
    if not holds_labels(image, space):
        return largest_component(image, space, components)
    if len(components) > 1:
        raise InputError(f"{image.path} holds parcellations. Choose one with --components.")
    chosen_volumes(image, components, "--components")
    return read_labels(image, space, next(iter(components), None))


def read_stack(
    image: ImageFile, space: Geometry, above: float | None = None, components: tuple[int, ...] = ()
) -> Array:
    """Voxels by volumes. Without a threshold, each volume must be a binary mask."""
    allowed, columns = chosen_volumes(image, components, "--components"), []
    for number, values in enumerate(space.atlas_rows(image), 1):
        if number not in allowed:
            continue
        held = values[values != 0]
        if above is None and len(held) and np.ptp(held) > 1e-3 * np.abs(held).max():
            raise InputError(
                f"{image.path}: volume {number} is not a binary mask. Threshold the maps with "
                "'fsgl cluster-groups --atlas FILE --above T'."
            )
        columns.append(values != 0 if above is None else values > above)
    return np.column_stack(columns)


def read_groups(image: ImageFile, space: Geometry) -> Array:
    """A label a voxel, where 0 is one more group; or for a 4D stack, voxels by groups."""
    tables = space.image_format.label_names(image)
    parcellated = image.n_volumes == 1 or any(len(names) > 1 for names in tables)
    groups = read_labels(image, space) if parcellated else read_stack(image, space)
    if not groups.any():
        raise InputError(
            f"{image.path}: no {space.words.feature} of the mask has a group. Check both files' "
            "space."
        )
    return groups
