// tree COUNT: builds a binary tree of that many blocks, and exits with one of its branches lost.
#include <stdlib.h>

struct node {
    struct node *left, *right;
};

struct node *volatile root;

int main(int argc, char **argv) {
    long count = argc == 2 ? atol(argv[1]) : 7;
    for (long number = 1; number <= count; number++) {
        // The bits of a node's number, after the first, are the turns that lead to it.
        struct node *volatile *place = &root;
        for (int bit = 62 - __builtin_clzl(number); bit >= 0; bit--)
            place = number >> bit & 1 ? &(*place)->right : &(*place)->left;
        *place = calloc(1, sizeof **place);
    }
    root->left->left = NULL;
}
